"""Notices when a processor, and not the links, was the limit. Times from such a run say little about a scheduler."""

import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

_PERIOD_S = 0.25
_FULL = 0.85  # of a core, or of all of them
_MOST_FULL = 0.25  # of the periods
_FEWEST_PERIODS = 2
_MACHINE, _SENDERS = "the machine's processors were", "the senders' core was"
_BATCH_BYTES = 32 * 2304  # the frames that the datapath takes from a port at once, as the kernel charges for them


@contextmanager
def watching_processors(vswitchd_pid: int | None, warn: Callable[[str], None]) -> Iterator[None]:
    """The userspace datapath forwards on one thread, and our senders and receivers take turns on one core."""
    pids = {_SENDERS: os.getpid()} | ({"Open vSwitch's core was": vswitchd_pid} if vswitchd_pid else {})
    full, stopping = Counter[str](), threading.Event()

    def watch() -> None:
        before, since_s = _used_s(pids), time.monotonic()
        while not stopping.wait(_PERIOD_S):
            after, now_s = _used_s(pids), time.monotonic()
            parts = {part for part in after if after[part] - before[part] >= _FULL * (now_s - since_s)}
            # Open vSwitch polls every port for each packet, so even light traffic fills its core, and the machine too.
            is_behind = not vswitchd_pid or _most_waiting_bytes() > _BATCH_BYTES
            full.update(["", *(parts if is_behind else parts & {_SENDERS})])
            before, since_s = after, now_s

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        stopping.set()
        watcher.join()
    periods = full.pop("", 0)
    limits = [part for part in (*pids, _MACHINE) if full[part] >= max(_MOST_FULL * periods, _FEWEST_PERIODS)]
    for part in limits[:1]:
        verb = "may have been" if part == _MACHINE else "was"  # other work may have given way to ours
        seen = f"{part} full {full[part] / periods:.0%} of the time"
        warn(f"the processor {verb} the limit, and not the links: {seen}; lower --scale, or stop other work")


def _used_s(pids: Mapping[str, int]) -> dict[str, float]:
    """Running totals, of which a full core or machine adds a second each second."""
    cores = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    rows = [row for row in map(str.split, Path("/proc/stat").read_text().splitlines()) if row and row[0] in cores]
    # All but idle time, niced work and waiting for the disk. What a hypervisor takes counts too.
    ticks = {_MACHINE: sum(int(count) for row in rows for count in (row[1], row[3], *row[6:9])) / max(len(rows), 1)}
    for part, pid in pids.items():
        ticks[part] = 0
        with suppress(OSError):
            ticks[part] = sum(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]))
    return {part: count / os.sysconf("SC_CLK_TCK") for part, count in ticks.items()}


def _most_waiting_bytes() -> int:
    """What the datapath has yet to read of the port where it is furthest behind."""
    _, *sockets = Path("/proc/net/packet").read_text().splitlines()
    return max((int(line.split()[6]) for line in sockets), default=0)
