from contextlib import suppress
from pathlib import Path


def solver_pids(controller_pid):
    pids = []
    for task in Path(f"/proc/{controller_pid}/task").iterdir():
        with suppress(FileNotFoundError, ProcessLookupError):  # a thread of REST ends with its connection
            children = map(int, (task / "children").read_text().split())
            pids += [pid for pid in children if b"solver_main" in Path(f"/proc/{pid}/cmdline").read_bytes()]
    return pids
