"""What the agent needs of its host: an interface with an address, the rights to change it, and no other agent there."""

import errno
import socket
from contextlib import suppress
from urllib.parse import urlsplit

from corba.errors import CorbaError
from corba.linux.netlink import Netlink
from topology.errors import InputError, did_you_mean


def choose_interface(given: str | None, netlink: Netlink, url: str) -> str:
    """The one given, or else the only one with an address, or else the one that leads to the controller."""
    if given is not None:
        if given not in (names := [name for _, name in socket.if_nameindex()]):
            raise InputError("--interface", f'there is no "{given}"{did_you_mean(given, names)}')
        return given
    by_address = {address: name for name, address in netlink.addresses() if not address.startswith("127.")}
    names = sorted(set(by_address.values()))
    if found := names[0] if len(names) == 1 else by_address.get(_source_towards(url)):
        return found
    raise InputError("--interface", f"name the one that jobs send on, of {', '.join(names) or 'none with an address'}")


def address_of(interface: str, netlink: Netlink) -> str | None:
    """Its first IPv4 address."""
    return next((address for name, address in netlink.addresses() if name == interface), None)


def check_rights(netlink: Netlink) -> None:
    if not netlink.may_change:
        raise CorbaError(
            "it needs CAP_NET_ADMIN, for nftables and tc; run it as root, or by deploy/corba-agent.service"
        )


def lock(interface: str) -> socket.socket:
    """Hold the interface until this is closed, or the process ends. An abstract name is its network namespace's own."""
    held = socket.socket(socket.AF_UNIX)
    try:
        held.bind(f"\0corba-agent/{interface}")
    except OSError as error:
        held.close()
        if error.errno == errno.EADDRINUSE:
            raise CorbaError(f"another corba-agent is running on {interface}") from None
        raise
    return held


def _source_towards(url: str) -> str:
    with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((urlsplit(url).hostname, 1))  # which sends nothing
        return probe.getsockname()[0]
    return ""
