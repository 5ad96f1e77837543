"""What it costs `corba` to refuse the worst files, with its memory capped at 1 GB: python -m benchmarks.refusals"""

import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from topology.limits import MAX_FILE_BYTES, MAX_FLOWS, MAX_LINKS, MAX_VALUES

MEMORY_CAP_BYTES = 10**9


def _full(before: str, unit: str, after: str = "") -> str:
    return before + unit * ((MAX_FILE_BYTES - 200) // len(unit.encode())) + after


def _aliases() -> str:
    return "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


def _entities() -> str:
    entities = "".join(f'<!ENTITY e{n + 1} "&e{n};&e{n};">' for n in range(60))
    return f'<!DOCTYPE graphml [<!ENTITY e0 "x">{entities}]><graphml>&e60;</graphml>'


# A file whose name starts with "net" is given as the network, and any other as the coflow.
FILES: dict[str, Callable[[], str]] = {
    "too-long.json": lambda: " " * (MAX_FILE_BYTES + 1),
    "deep.json": lambda: "[" * 10**6,
    "empty-objects.json": lambda: _full("[", "{},", "{}]"),
    "commas-in-text.json": lambda: _full("[", '",",', '""]'),
    "wide-characters.json": lambda: _full('["\U0001f600', "x\r", '"]'),
    "many-keys.json": lambda: "{" + ",".join(f'"{n:x}":"\U0001f600"' for n in range(MAX_VALUES // 2 - 9)) + ',"0":0}',
    "many-flows.json": lambda: "[" + ",".join(['{"src":1,"dst":2,"size":3}'] * (MAX_FLOWS + 1)) + "]",
    "aliases.yaml": _aliases,
    "deep.yaml": lambda: "[" * 10**6,
    "empty-objects.yaml": lambda: _full("", "- {}\n"),
    "many-rows.csv": lambda: _full("src,dst,size\n", "h1,h2,3\n"),
    "many-flows.csv": lambda: "src,dst,size\n" + "h1,h2\n" * (MAX_FLOWS + 1),
    "wrong-last-flow.csv": lambda: "src,dst,size\n" + "h1,h2,3\n" * (MAX_FLOWS - 9) + "h1,h2,x\n",
    "many-cells.csv": lambda: _full("src,dst,size\n", "ab,"),
    "open-quote.csv": lambda: _full('src,dst,size\n"', "x"),
    "net-entities.graphml": _entities,
    "net-deep.graphml": lambda: "<graphml>" + "<a>" * 10**6,
    "net-many-links.graphml": lambda: "<graphml><graph>" + '<edge source="a" target="b"/>' * (MAX_LINKS + 1),
    "net-many-attributes.graphml": lambda: (
        "<graphml " + " ".join(f'a{n:x}=""' for n in range(MAX_VALUES // 2 - 9)) + "/>"
    ),
    "net-deep.gml": lambda: _full("graph [", " a ["),
    "net-many-values.gml": lambda: _full("graph [", " ab []"),
    "net-many-links.csv": lambda: "source,target\n" + "a,b\n" * (MAX_LINKS + 1),
}


class Refusal(NamedTuple):
    status: int
    message: str
    cpu_s: float
    peak_bytes: int


def refuse(name: str, folder: Path) -> Refusal:
    """Write one of the files, and give it to `corba plan`."""
    (folder / name).write_bytes(FILES[name]().encode())
    inputs = [name, "unread.json"] if name.startswith("net") else ["switch:ports=2", name]
    command = [sys.executable, "-m", "corba", "plan", *inputs]
    with subprocess.Popen(
        command,
        cwd=folder,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # each of its threads reserves address space
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP_BYTES, MEMORY_CAP_BYTES)),
    ) as process:
        message = process.stderr.read().strip() if process.stderr else ""
        _, status, usage = os.wait4(process.pid, 0)
    (folder / name).unlink()
    return Refusal(os.waitstatus_to_exitcode(status), message, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or FILES:
            status, message, cpu_s, peak_bytes = refuse(name, Path(folder))
            print(f"exit {status} {cpu_s:5.1f} s {peak_bytes / 1e6:4.0f} MB  {message[-120:]}", flush=True)


if __name__ == "__main__":
    main()
