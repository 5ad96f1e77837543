"""Many runs, on the local cores or a Dask cluster, with a journal from which an interrupted sweep goes on."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor, as_completed
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from corba.errors import CorbaError
from corba.scheduling.plugins import finding
from corba.simulation.paper.journal import Journal
from corba.simulation.paper.scenarios import Metrics, Run, Scenario
from topology.errors import InputError

log = logging.getLogger(__name__)

DASK_TIMEOUT_S = 10
_POLL_S = 2.0

Results = dict[Run, Metrics]


@dataclass(frozen=True)
class Workers:
    """Where runs happen: on the Dask cluster at `dask_address`, or else in local `processes` (one a core)."""

    processes: int | None = None
    dask_address: str | None = None


def runs_of(scenarios: Iterable[Scenario], algorithms: Sequence[str], seeds: Sequence[int]) -> list[Run]:
    """Every combination. All algorithms meet the same traffic for a seed."""
    return [Run(scenario, algorithm, seed) for scenario in scenarios for seed in seeds for algorithm in algorithms]


def sweep(
    runs: Sequence[Run],
    workers: Workers,
    journal_path: Path | None = None,
    report: Callable[[int, int], None] = lambda done, total: None,
) -> Results:
    """Measure each run that the journal does not hold yet, and return all of them in the order given."""
    runs = list(dict.fromkeys(runs))
    journal = Journal(journal_path) if journal_path else None
    results = {run: metrics for run in runs if journal and (metrics := journal.find(run))}
    report(len(results), len(runs))
    with closing(_measure([run for run in runs if run not in results], workers)) as measured:
        for run, metrics in measured:
            results[run] = metrics
            if journal:
                journal.add(run, metrics)
            report(len(results), len(runs))
    return {run: results[run] for run in runs}


def _measure(runs: Sequence[Run], workers: Workers) -> Generator[tuple[Run, Metrics], None, None]:
    processes = min(workers.processes or _usable_cores(), len(runs))
    if not runs or (processes == 1 and not workers.dask_address):
        yield from ((run, run.measure()) for run in runs)
        return
    address = workers.dask_address
    files = {file for run in runs for _, name in run.plugins if (file := finding.own_file(name))}
    with _dask_executor(address, files) if address else _local_executor(processes) as executor:
        futures = {executor.submit(Run.measure, run): run for run in runs}
        yield from ((futures[future], future.result()) for future in as_completed(futures))


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _local_executor(processes: int) -> Iterator[Executor]:
    # With the default handler, Ctrl-C ends the workers at once and without a traceback.
    context = multiprocessing.get_context("spawn")
    executor = ProcessPoolExecutor(processes, context, signal.signal, (signal.SIGINT, signal.SIG_DFL))
    try:
        yield executor
    except BrokenExecutor:
        raise CorbaError("a worker process died, perhaps for lack of memory; try fewer --jobs") from None
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def _dask_executor(address: str, files: Collection[Path]) -> Iterator[Executor]:
    """`files` hold the user's own functions, and go to every worker."""
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import get_address_host_port
    except ImportError:
        raise CorbaError('--dask needs Dask: pip install "corba[dask]"') from None
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # its tracebacks only repeat the errors below
    try:
        get_address_host_port(address)  # a client given a bad address hangs as it is collected
        client = Client(address, timeout=DASK_TIMEOUT_S, set_as_default=False)
    except ValueError as error:
        raise InputError("--dask", f"{error}; give an address such as tcp://10.0.0.5:8786") from None
    except OSError:
        raise CorbaError(f"no Dask scheduler answers at {address}") from None
    with client, _watching_workers(client, address):
        try:
            for file in files:
                client.upload_file(str(file))
            if files:
                client.run(finding.forget)
            yield client.get_executor(pure=False)
        except (KilledWorker, CancelledError):
            raise CorbaError(f"the Dask cluster at {address} lost its scheduler, or a run killed its workers") from None


@contextmanager
def _watching_workers(client: Any, address: str) -> Iterator[None]:
    """Say so whenever the cluster is left with no workers. We go on waiting, as many start theirs only on demand."""
    done = threading.Event()

    def watch() -> None:
        had_workers = True
        with suppress(Exception):  # the runs report a scheduler that has gone
            while not done.is_set():
                has_workers = bool(client.nthreads())
                if had_workers and not has_workers:
                    mend = f"start one with `dask worker {address}`, or press Ctrl-C"
                    log.warning("The Dask cluster at %s has no workers, so the runs wait; %s", address, mend)
                had_workers = has_workers
                done.wait(_POLL_S)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()
