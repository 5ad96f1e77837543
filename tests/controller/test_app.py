"""The real process, under both libraries."""

import re
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import urllib.request
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.controller.live import COMMANDS, LiveController, free_port
from tests.controller.rig import flow
from tests.processes import solver_pids
from topology.generators import leaf_spine

both = pytest.mark.parametrize("backend", COMMANDS)
SMALL = leaf_spine(2, 2, 2)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):  # the second, if it ends while the file is read
        return False


@both
def test_a_coflow_outlives_sigkill_and_sigterm_ends_the_controller_cleanly(tmp_path, backend):
    with LiveController(tmp_path, SMALL, backend) as live:
        assert live.client.health()["backend"] == backend
        coflow = live.client.submit([flow(1, 4)])
        live.deliver(coflow, 0.5)
        [solver] = solver_pids(live.process.pid)
        live.process.kill()
        live.process.wait()
        live.start()
        assert not is_running(solver)
        live.connect()
        live.deliver(coflow, 0.5)
        assert live.client.wait(coflow["id"], 60)["state"] == "completed"
        with urllib.request.urlopen(f"{live.url}/metrics") as response:
            metrics = response.read().decode()
        for line in (
            "corba_switches 4.0",
            "corba_links 8.0",
            'corba_coflows{state="completed"} 1.0',
            "corba_cct_ratio_count 1.0",
        ):
            assert line in metrics
        live.process.send_signal(signal.SIGTERM)
        assert live.process.wait(30) == 0
        life = re.findall(rf"coflow {coflow['id']}: (\w+)", live.log())
        assert (life[:4], life[-1]) == (["registered", "planned", "active", "taken"], "completed")
        assert not live.faults()


@both
@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_openflow_over_tls_takes_every_switch_with_a_certificate_and_no_other(tmp_path, backend):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), "-out", cert, "-keyout", key], check=True, capture_output=True)
    known, stranger = ssl.create_default_context(cafile=cert), ssl.create_default_context(cafile=cert)
    known.load_cert_chain(cert, key)
    options = {"ctl_cert": cert, "ctl_privkey": key, "ca_certs": cert}
    with LiveController(tmp_path, SMALL, backend, options, known) as live:
        assert live.client.submit([flow(1, 4)])["state"] == "active"
        plain = socket.create_connection(("127.0.0.1", live.openflow_port), 30)
        with (
            stranger.wrap_socket(plain, server_hostname="127.0.0.1") as refused,
            suppress(ssl.SSLError, ConnectionError),
        ):
            assert refused.recv(8) == b""  # no OpenFlow hello
        assert not live.faults()


@both
@pytest.mark.parametrize(
    ("setting", "status", "message"),
    [
        ("[corba]\nalgoritm = corba", 2, 'perhaps you meant "algorithm"'),
        ("[corba]\napi_listen = 0.0.0.0:{free}", 2, "api_token_file"),
        ("[corba]\napi_listen = 127.0.0.1:{taken}", 1, "api_listen"),
        ("ofp_tcp_listen_port = {taken}", 1, "ofp_tcp_listen_port"),
    ],
)
def test_it_refuses_to_start_with_a_reason_and_no_traceback(tmp_path, backend, setting, status, message):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        setting = setting.format(free=free_port(), taken=taken.getsockname()[1])
        (tmp_path / "c").write_text(
            f"[DEFAULT]\nofp_listen_host = 127.0.0.1\nofp_tcp_listen_port = {free_port()}\n{setting}"
        )
        program, *arguments = COMMANDS[backend]
        command = [Path(sys.executable).with_name(program), "--config-file", "c", *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (done.returncode, message in done.stderr, "Traceback" in done.stderr) == (status, True, False), done.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_configuration_is_read_in_any_encoding_and_with_comments_after_values(tmp_path, encoding):
    """The last key is wrong, which shows without starting a controller that all before it were taken."""
    ryus = "[DEFAULT]  # Ryu's\nofp_listen_host = 127.0.0.1  # here\nofp_tcp_listen_port = 6654 ; not 6653\n"
    (tmp_path / "c").write_text(f"{ryus}[corba]\npolicy = nonesuch  # none\n", encoding)
    command = [Path(sys.executable).with_name("corba-controller"), "--config-file", "c"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (done.returncode, 'policy: no policy "nonesuch"; choose' in done.stderr) == (2, True), done.stderr


@pytest.mark.skipif(not find_spec("ryu"), reason="needs Ryu")
def test_beside_an_app_that_wants_our_port_it_names_the_port_and_the_mend(tmp_path):
    port = free_port()
    (tmp_path / "c").write_text(f"[corba]\napi_listen = 127.0.0.1:{port}")
    options = ["--config-file", "c", "--wsapi-host", "127.0.0.1", "--wsapi-port", str(port)]
    command = [Path(sys.executable).with_name("ryu-manager"), *options, "controller.app", "ryu.app.ofctl_rest"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    assert re.search(f"port {port} is wanted by .* another --wsapi-port", done.stderr)


def test_an_unlikely_capacity_is_a_line_of_the_log(tmp_path):
    (capacities := tmp_path / "capacities.csv").write_text("source,target,capacity\n1,3,800")
    with LiveController(tmp_path, SMALL, capacities=capacities) as live:
        assert re.search(r"(?m)^[\d :,-]+WARNING \S*capacities\.csv: line 2, capacity: .*unlikely", live.log())


def test_the_help_gives_our_default_address_and_no_option_of_other_apps():
    command = [Path(sys.executable).with_name("corba-controller"), "--help"]
    said = " ".join(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
    assert "--config-file" in said and "(default: 127.0.0.1)" in said
    assert re.findall(r"0\.0\.0\.0|zapi|bgp|test-switch", said) == []
