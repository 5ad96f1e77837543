"""Turns the names of hosts into addresses: the operator's names first, and then the system's resolver."""

import re
import socket
from collections.abc import Container, Mapping
from dataclasses import replace
from ipaddress import IPv4Address

from controller.coflows.model.errors import UnknownHostError
from controller.fabric.frames import is_host_address
from corba.coflow import Coflow
from topology.errors import did_you_mean
from topology.text.places import quoted

# The resolver would read 10.1 or 0x7f as an address, so a name has a last part that is no number.
_NAME = re.compile(r"(?:[a-z0-9_-]{1,63}\.){0,16}(?![0-9]+\.?$|0x)[a-z0-9_-]{1,63}\.?")


def with_addresses(coflow: Coflow, names: Mapping[str, str], on_fabric: Container[str]) -> Coflow:
    """The coflow between IPv4 addresses. The resolver may be slow, so a REST thread does this."""
    addresses: dict[object, str] = {}
    for number, flow in enumerate(coflow.flows):
        for field, end in ("src", flow.src), ("dst", flow.dst):
            if str(end) in on_fabric:
                addresses[end] = str(end)
            elif end not in addresses:
                addresses[end] = _address_of(str(end), names, on_fabric, f"flows[{number}].{field}")
    if all(end == address for end, address in addresses.items()):
        return coflow
    flows = (replace(flow, src=addresses[flow.src], dst=addresses[flow.dst]) for flow in coflow.flows)
    return replace(coflow, flows=tuple(flows))


def labels_of(names: Mapping[str, str]) -> dict[str, str]:
    """By address, the first of the operator's names for it."""
    return {address: name for name, address in reversed(list(names.items()))}


def _address_of(end: str, names: Mapping[str, str], on_fabric: Container[str], place: str) -> str:
    try:
        found = {str(IPv4Address(end))}
    except ValueError:
        found = {names[end.lower()]} if end.lower() in names else _resolve(end.lower())
    usable = sorted(filter(is_host_address, found))
    usable = [address for address in usable if address in on_fabric] or usable
    if len(usable) > 1:
        raise UnknownHostError(
            f"{quoted(end)} has the addresses {', '.join(usable)}; give the one that you mean", place
        )
    if usable:
        return usable[0]
    if found - {end}:
        raise UnknownHostError(
            f"{quoted(end)} is {min(found)} here, which no host on a network has; give its address", place
        )
    wanted = "the IPv4 address of a host, such as 10.0.0.1, nor a name that is in host_names or resolves"
    raise UnknownHostError(f"{quoted(end)} is not {wanted}{did_you_mean(end, names)}", place)


def _resolve(name: str) -> set[str]:
    try:
        found = socket.getaddrinfo(name, None, socket.AF_INET, socket.SOCK_STREAM) if _NAME.fullmatch(name) else []
    except (OSError, UnicodeError):
        return set()
    return {str(address[0]) for *_, address in found}
