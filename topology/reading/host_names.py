"""Hosts' names and addresses: from a file in the form of /etc/hosts, and in a network."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from ipaddress import IPv4Address, ip_address

from topology.errors import InputError
from topology.model import Network, Node
from topology.text.decoding import decode, name_of, read_bytes
from topology.text.places import naming_file, quoted


def read_host_names(path: str | os.PathLike[str]) -> dict[str, str]:
    """IPv4 addresses by name, in lower case and in the file's order. Lines for IPv6 or loopback are passed over."""
    addresses: dict[str, str] = {}
    data = read_bytes(path)
    with naming_file(name_of(path)):
        for number, line in enumerate(decode(data).splitlines(), 1):
            if not (words := line.partition("#")[0].lower().split()):
                continue
            place, names = f"line {number}", words[1:]
            try:
                address = ip_address(words[0])
            except ValueError:
                raise InputError(place, f"{quoted(words[0])} is not an address; write as in 10.0.0.1 h1") from None
            if not names:
                raise InputError(place, f"{address} has no name after it")
            for name in names if address.version == 4 and not address.is_loopback else ():
                if addresses.setdefault(name, str(address)) != str(address):
                    raise InputError(place, f"{quoted(name)} is already the name of {addresses[name]}")
    return addresses


def with_host_addresses(network: Network, addresses: Mapping[str, str]) -> Network:
    """The network with an IPv4 address for each host's id, and its name for a label.

    A host's id or label must be an address, or a name in `addresses`. Where no node is marked as a host, those are.
    """
    nodes, named = [], dict[str, Node]()
    for node in network.nodes:
        names = [str(name) for name in (node.id, node.label) if name is not None]
        found = [address for name in names if (address := _as_address(name) or addresses.get(name.lower()))]
        if node.is_host and not found:
            raise InputError(f"node {quoted(node.id)}", "a host needs an IPv4 address as its id, or in host_names")
        if node.is_host or (found and not network.hosts):
            nodes.append(Node(found[0], True, next((name for name in names if not _as_address(name)), None)))
        else:
            nodes.append(node)
        if (other := named.setdefault(str(nodes[-1].id), node)) is not node:
            raise InputError(f"node {quoted(node.id)}", f"it is {nodes[-1].id}, and so is node {quoted(other.id)}")
    if not any(node.is_host for node in nodes):
        raise InputError("", "it has no host; give each an IPv4 address as its id, or in host_names")
    return replace(network, nodes=tuple(nodes))


def _as_address(name: str) -> str | None:
    with suppress(ValueError):
        return str(IPv4Address(name))
    return None
