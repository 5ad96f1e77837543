import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from corba.errors import CorbaError
from corba.simulation.paper.scenarios import Offline, Online, Run
from corba.simulation.paper.sweep import Workers, runs_of, sweep
from topology.errors import InputError

SCENARIOS = [Offline(k=4, flows=8), Online(k=4, flows=4, noise_per_s=1.0, duration_s=400.0)]
RUNS = runs_of(SCENARIOS, ["corba-fast", "ecmp"], range(3))
HERE = Workers(processes=1)


def ccts(results):
    return [(run, metrics["cct_s"]) for run, metrics in results.items()]


@pytest.fixture(scope="module")
def expected():
    return ccts(sweep(RUNS, HERE))


def test_each_seed_gives_its_own_cct(expected):
    assert len({cct_s for run, cct_s in expected if run.algorithm == "ecmp"}) == 6


@pytest.mark.process
def test_local_processes_give_the_same_ccts(expected):
    assert ccts(sweep(RUNS, Workers(processes=2))) == expected


@pytest.mark.process
def test_a_dask_cluster_gives_the_same_ccts(expected):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert ccts(sweep(RUNS, Workers(dask_address=cluster.scheduler_address))) == expected
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    assert len(executed) == 2
    assert min(executed) > 0
    assert sum(executed) == len(RUNS)


def test_a_dask_cluster_with_no_workers_says_so_and_goes_on_when_one_comes(expected, caplog):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **options) as cluster, ThreadPoolExecutor() as threads:
        sweeping = threads.submit(sweep, RUNS[:1], Workers(dask_address=cluster.scheduler_address))
        deadline_s = time.monotonic() + 20
        while "has no workers" not in caplog.text and time.monotonic() < deadline_s:
            time.sleep(0.05)
        cluster.scale(1)
        assert ccts(sweeping.result()) == expected[:1]
    assert "has no workers, so the runs wait; start one with `dask worker" in caplog.text


def test_a_dask_address_needs_a_known_scheme():
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="unknown address scheme"):
        sweep(RUNS, Workers(dask_address="pigeon://loft"))


def test_without_dask_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(CorbaError, match=r"corba\[dask\]"):
        sweep(RUNS, Workers(dask_address="unused"))


def test_an_interrupted_sweep_goes_on_where_it_stopped(expected, tmp_path, monkeypatch):
    def interrupt(done, total):
        if done == 5:
            raise KeyboardInterrupt

    journal = tmp_path / "journal.jsonl"
    with pytest.raises(KeyboardInterrupt):
        sweep(RUNS, HERE, journal, interrupt)
    journal.write_bytes(journal.read_bytes()[:-9])  # the fifth result was only half written

    measured, measure = [], Run.measure
    monkeypatch.setattr(Run, "measure", lambda run: measured.append(run) or measure(run))
    assert ccts(sweep(RUNS, HERE, journal)) == expected
    assert ccts(sweep(RUNS, HERE, journal)) == expected
    assert measured == RUNS[4:]


def test_a_file_that_is_no_journal_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="not a journal"):
        sweep(RUNS, HERE, tmp_path / "notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "mine"
