"""How priority classes divide a link, and the tc commands that make them behind whatever sets that link's rate."""

import subprocess
from collections.abc import Sequence

from corba.errors import CorbaError

DEFAULT_DSCP = 31, 27, 23, 19, 15, 11, 7  # from the pool that RFC 2474 leaves for local use
# Of a link. A class that waits keeps enough that its connections live, and the last has the most coflows.
CLASS_SHARE, LAST_CLASS_SHARE = 0.01, 0.05
UNREGISTERED_SHARE = 0.25  # what other traffic keeps when it wants it

QDISC = 0xC0BA_0000  # the handle by which our qdisc is known
_NO_LIMIT_BPS = 10**12
_NO_LIMIT_BURST_BYTES = 10**8
_BURST_S = 0.02  # of a class's guarantee
_FRAME_BYTES = 1514


def class_shares(count: int) -> list[float]:
    """What each class is guaranteed, best first.

    >>> class_shares(3), class_shares(1)
    ([0.01, 0.01, 0.05], [0.01])
    """
    return [LAST_CLASS_SHARE if 0 < number == count - 1 else CLASS_SHARE for number in range(count)]


def class_commands(
    interface: str, parent: str, link_bps: float, dscp: Sequence[int], leaves: Sequence[str] = ()
) -> list[str]:
    """For `tc -batch`. `leaves` are the qdiscs of other traffic and then of each class, if not plain FIFOs.

    No class has a ceiling, so this HTB only chooses the next packet, whenever its `parent` or the driver takes one.
    """
    dev, qdisc = f"dev {interface}", f"{QDISC >> 16:x}:"
    ceiling = f"ceil {_NO_LIMIT_BPS} cburst {_NO_LIMIT_BURST_BYTES} quantum {_FRAME_BYTES}"
    commands = [
        f"qdisc add {dev} {parent} handle {qdisc} htb default 1",
        f"class add {dev} parent {qdisc} classid {qdisc}fffe htb rate {_NO_LIMIT_BPS} burst {_NO_LIMIT_BURST_BYTES} "
        + ceiling,
    ]
    for minor, share in enumerate([UNREGISTERED_SHARE, *class_shares(len(dscp))], 1):
        rate_bps, priority = max(round(link_bps * share), 8), 7 if minor == 1 else minor - 2
        rate = f"rate {rate_bps} burst {max(round(rate_bps * _BURST_S / 8), _FRAME_BYTES)}"
        commands.append(
            f"class add {dev} parent {qdisc}fffe classid {qdisc}{minor} htb {rate} prio {priority} {ceiling}"
        )
    commands += [f"qdisc add {dev} parent {qdisc}{minor} {leaf}" for minor, leaf in enumerate(leaves, 1)]
    return commands + [
        f"filter add {dev} parent {qdisc} protocol ip prio 1 u32 match ip dsfield {value << 2} 0xfc "
        f"flowid {qdisc}{minor}"
        for minor, value in enumerate(dscp, 2)
    ]


def run_batch(program: str, commands: Sequence[str]) -> None:
    """Give commands to tc or ip, which stops at the first that fails."""
    try:
        done = subprocess.run([program, "-batch", "-"], input="\n".join(commands), capture_output=True, text=True)
    except OSError as error:
        raise CorbaError(f"{program} cannot be run ({error.strerror}); install iproute2") from None
    if done.returncode:
        raise CorbaError(f"{program} failed: {' '.join(done.stderr.split())}")
