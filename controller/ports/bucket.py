"""The bucket of linux-htb's top class, from which every queue borrows.

Open vSwitch makes it one packet, so each late timer wastes some of the link. No QoS key changes it, and it is set
again on every port whenever anything in the database changes.
"""

import struct
from collections.abc import Iterable

from controller.ports.shaping import BURST_S
from corba.linux.netlink import Netlink, Node, pack_attribute, unpack_attributes
from corba.linux.tree import OVS_TOP_CLASS

_HTB_SETTINGS = 1
_SETTINGS = struct.Struct("24sII12s")  # the rate and the ceiling, the bucket of each in ticks, and the rest
_BURST_TICKS = round(BURST_S / 64e-9)


def widen_bucket(netlink: Netlink, index: int, nodes: Iterable[Node]) -> None:
    """Give BURST_S to the last top class in `nodes` that has less.

    What we write is passed over when it comes back as news: it starts no loop, and hides no reset that came before it.
    """
    tops = (node for node in nodes if (node.kind, node.handle) == ("htb", OVS_TOP_CLASS))
    if widened := [wide for node in tops if (wide := _widened(node))]:
        netlink.put(index, widened[-1], create=False)


def _widened(top: Node) -> Node | None:
    attributes = unpack_attributes(top.options)
    rates, *buckets, rest = _SETTINGS.unpack(attributes[_HTB_SETTINGS])
    if min(buckets) >= _BURST_TICKS:
        return None
    attributes[_HTB_SETTINGS] = _SETTINGS.pack(rates, _BURST_TICKS, _BURST_TICKS, rest)
    return top._replace(options=b"".join(pack_attribute(*attribute) for attribute in attributes.items()))
