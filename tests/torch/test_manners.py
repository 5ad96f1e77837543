"""Real ranks on loopback: whatever is amiss, the job runs as it would have, with one warning."""

import os
import socket
import subprocess
import sys

import pytest

pytestmark = pytest.mark.torch

SCRIPT = """
import sys, time, torch, torch.distributed as dist, corba.torch, corba.torch.group
from torch.testing._internal.distributed import fake_pg
rank = int(sys.argv[1])
dist.init_process_group("{backend}", store=dist.FileStore(sys.argv[2], 2), rank=rank, world_size=2)
{attach}
numbers = torch.ones(100_000)
for _ in range(10):
    dist.all_reduce(numbers)
    time.sleep(0.1)
print(int(numbers[0]))
{end}
"""


def run(tmp_path, url, backend="gloo", attach="corba.torch.attach()", end="dist.destroy_process_group()"):
    """What each rank prints, and all that they complain of."""
    script = SCRIPT.format(backend=backend, attach=attach, end=end)
    environment = os.environ | {"CORBA_URL": url, "GLOO_SOCKET_IFNAME": "lo", "TORCH_CPP_LOG_LEVEL": "ERROR"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "env": environment}
    ranks = [subprocess.Popen([sys.executable, "-c", script, rank, tmp_path / "store"], **pipes) for rank in "01"]
    outputs, errors = zip(*(rank.communicate(timeout=60) for rank in ranks), strict=True)
    assert [rank.returncode for rank in ranks] == [0, 0], errors
    return [output.split()[-1] for output in outputs], "".join(errors).splitlines()


@pytest.mark.parametrize("end", ["dist.destroy_process_group()", "dist.barrier()"])
def test_with_no_controller(tmp_path, end):
    with socket.socket() as nobody:
        nobody.bind(("127.0.0.1", 0))
        sums, [warning] = run(tmp_path, "http://{}:{}".format(*nobody.getsockname()), end=end)
    assert (sums, "unscheduled by CoRBA: no controller at" in warning) == (["1024"] * 2, True)


def test_a_controller_that_never_answers_hangs_no_rank(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        attach = "corba.torch.attach(client=corba.Client(timeout_s=3600))"
        assert run(tmp_path, "http://{}:{}".format(*silent.getsockname()), attach=attach) == (["1024"] * 2, [])


def test_with_a_backend_that_cannot_be_seen(tmp_path, live_controller):
    _, [warning] = run(tmp_path, live_controller.url, backend="fake")
    assert "its backend is fake, and only gloo's connections can be seen" in warning


def test_with_gloo_named_for_the_cpu_alone(tmp_path, live_controller):
    assert run(tmp_path, live_controller.url, backend="cpu:gloo") == (["1024"] * 2, [])


def test_with_gloo_wrapped_for_debugging(tmp_path, live_controller, monkeypatch):
    monkeypatch.setenv("TORCH_DISTRIBUTED_DEBUG", "DETAIL")
    assert run(tmp_path, live_controller.url) == (["1024"] * 2, [])


@pytest.mark.parametrize("absent", [0, 1])
def test_with_a_rank_that_does_not_attach(tmp_path, live_controller, absent):
    attach = f"corba.torch.group._PATIENCE_S = 0.3; rank == {absent} or corba.torch.attach()"
    sums, [warning] = run(tmp_path, live_controller.url, attach=attach)
    assert (sums, f"rank {absent} has not reported" in warning) == (["1024"] * 2, True)


@pytest.mark.parametrize("group", ["None", "dist.new_group([1])", "dist.new_group([0, 1])"])
def test_ranks_on_one_host_need_no_coflow_and_no_warning(tmp_path, live_controller, group):
    before = len(list(live_controller.client.coflows()))
    attach = f"group = {group}; corba.torch.attach(group); corba.torch.attach(group)"
    assert run(tmp_path, live_controller.url, attach=attach) == (["1024"] * 2, [])
    assert len(list(live_controller.client.coflows())) == before


def test_the_stores_file_may_be_deleted_once_the_ranks_have_met(tmp_path, live_controller):
    attach = "dist.barrier(); rank or __import__('os').remove(sys.argv[2]); dist.barrier(); corba.torch.attach()"
    end = "assert not __import__('os').path.exists(sys.argv[2]); dist.barrier()"
    assert run(tmp_path, live_controller.url, attach=attach, end=end) == (["1024"] * 2, [])


def test_a_subgroup_is_left_to_the_attachment_of_all_ranks(tmp_path, live_controller):
    attach = "group = dist.new_group([0, 1]); [corba.torch.attach(each) for each in (group, None, group)]"
    end = "print(sum(each.name == 'corba' for each in __import__('threading').enumerate()))"
    assert run(tmp_path, live_controller.url, attach=attach, end=f"{end}; dist.barrier()") == (["2", "1"], [])


def test_a_compiled_optimizer_is_compiled_no_more_often_for_our_counting_its_steps(tmp_path, live_controller):
    end = """
from torch._dynamo.testing import CompileCounter
(weight := torch.nn.Parameter(torch.ones(4))).grad = torch.ones(4)
optimizer, compiler = torch.optim.SGD([weight]), CompileCounter()
step = torch.compile(lambda: optimizer.step(), backend=compiler)
for _ in range(5):
    dist.all_reduce(weight.grad)
    step()
print(compiler.frame_count)
dist.barrier()
"""
    compilations, said = run(tmp_path, live_controller.url, end=end)  # the compiler has warnings of its own
    assert (compilations, [line for line in said if "corba" in line.lower()]) == (["1"] * 2, [])
