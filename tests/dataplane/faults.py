"""Faults to inject into a testbed. Each takes it and a random generator, and returns once it has been undone."""

import os
import signal
import sqlite3
import time
from contextlib import closing, suppress

from mininet_scripts.namespaces import run_tool
from tests.processes import solver_pids
from tests.testbed import eventually


def _cut(bed, rng, seconds, *, at_host):
    cables = [cable for cable in bed.layout.cables if any(end in bed.layout.hosts for end in cable.ends) == at_host]
    ends = rng.choice(cables).ends
    # A host's own end stays up, or it would lose its routes.
    port = bed.interface(*sorted(ends, key=lambda end: end in bed.layout.hosts))
    run_tool("ip", "link", "set", port, "down")
    time.sleep(seconds)
    run_tool("ip", "link", "set", port, "up")


def _freeze(pid, seconds):
    os.kill(pid, signal.SIGSTOP)
    time.sleep(seconds)
    os.kill(pid, signal.SIGCONT)


def _delete(kind):
    return lambda bed, rng: bed.ovs.ofctl(f"del-{kind}", rng.choice(bed.layout.switches))


def _signal_solver(number):
    def inject(bed, _rng):
        with suppress(ProcessLookupError):  # it was just being replaced
            os.kill(eventually(lambda: solver_pids(bed.controller.pid))[0], number)

    return inject


def _restart(end):
    def inject(bed, _rng, seconds=0):
        getattr(bed.controller, end)()
        time.sleep(seconds)
        bed.start_controller(settle=False)

    return inject


def _estrange(bed, rng, seconds):
    """A switch loses its controller, and goes on forwarding."""
    bridge = rng.choice(bed.layout.switches)
    controller = bed.ovs.vsctl("get", "Bridge", bridge, "controller").strip("[]\n")
    target = bed.ovs.vsctl("get", "Controller", controller, "target").strip()
    bed.ovs.vsctl("set", "Controller", controller, 'target="unix:nobody"')
    time.sleep(seconds)
    bed.ovs.vsctl("set", "Controller", controller, f"target={target}")


def _clear_qos(bed, rng):
    switch = bed.net[rng.choice(bed.layout.switches)]
    bed.ovs.vsctl("clear", "Port", rng.choice([name for name in switch.intfNames() if name != "lo"]), "qos")


def _lock_database(bed, rng):
    with closing(sqlite3.connect(bed.controller.options["database"], timeout=30)) as database:
        database.execute("BEGIN EXCLUSIVE")
        time.sleep(rng.uniform(0.5, 3))


def _ovsdb_pid(bed):
    return int((bed.ovs.folder / "ovsdb-server.pid").read_text())


FAULTS = {
    "a link between switches is cut": lambda bed, rng: _cut(bed, rng, rng.uniform(0.2, 1), at_host=False),
    "a host's link is cut": lambda bed, rng: _cut(bed, rng, rng.uniform(0.2, 1), at_host=True),
    "a switch restarts": lambda bed, rng: bed.restart_switch(rng.choice(bed.layout.switches)),
    "a switch reconnects": lambda bed, rng: run_tool("ovs-appctl", "bridge/reconnect", rng.choice(bed.layout.switches)),
    "a switch's rules are deleted": _delete("flows"),
    "a switch's meters are deleted": _delete("meters"),
    "a switch's groups are deleted": _delete("groups"),
    "OVSDB stands still": lambda bed, rng: _freeze(_ovsdb_pid(bed), rng.uniform(0.5, 2)),
    "OVSDB drops its clients": lambda _bed, _rng: run_tool(
        "ovs-appctl", "-t", "ovsdb-server", "ovsdb-server/reconnect"
    ),
    "a port's QoS is cleared": _clear_qos,
    "the solver is killed": _signal_solver(signal.SIGKILL),
    "the solver is stopped": _signal_solver(signal.SIGSTOP),
    "the database is locked": _lock_database,
    "the controller stands still": lambda bed, rng: _freeze(bed.controller.pid, rng.uniform(0.5, 3)),
    "the controller is killed": _restart("kill"),
    "the controller is stopped": _restart("stop"),
}

# These also take how many seconds they last.
OUTAGES = {
    "a host's link is long cut": lambda bed, rng, seconds: _cut(bed, rng, seconds, at_host=True),
    "a switch is long without its controller": _estrange,
    "the controller long stands still": lambda bed, _rng, seconds: _freeze(bed.controller.pid, seconds),
    "the controller is long dead": _restart("kill"),
}
