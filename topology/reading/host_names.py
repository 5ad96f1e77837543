"""Reads names for hosts, from a file in the form of /etc/hosts."""

import os
from ipaddress import ip_address

from topology.errors import InputError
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
