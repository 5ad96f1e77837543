"""The `[corba]` section of Ryu's configuration file."""

import configparser
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from corba.scheduling.algorithms import ALGORITHMS, DEFAULT_ALGORITHM
from corba.scheduling.policy import DEFAULT_POLICY, POLICIES
from topology.errors import InputError, did_you_mean
from topology.model import Network
from topology.reading import read_network
from topology.units import parse_rate


@dataclass(frozen=True)
class Config:
    """The settings, by their keys. docs/configuration.md says what each does."""

    api_listen: tuple[str, int] = ("127.0.0.1", 8080)
    api_token_file: str | None = None
    api_tls_cert: str | None = None
    api_tls_key: str | None = None
    database: str = "corba.sqlite3"
    history: int = 1000
    algorithm: str = DEFAULT_ALGORITHM
    policy: str = DEFAULT_POLICY
    solve_limit_s: float = 1.0
    enforcement: str = "auto"
    ovsdb: tuple[str, ...] = ()
    capacities: Network | None = None
    assumed_capacity: float = 1e9
    headroom: float = 0.03
    coflow_share: float = 0.2
    mtu: int = 1500
    idle_timeout_s: float = 60.0
    no_route_timeout_s: float = 3600.0


def read_config(paths: Sequence[str]) -> Config:
    """Read the files in order; a later one overrides an earlier one."""
    values = {}
    for path in paths:
        for key, text in _section(path).items():
            place = f"{path}: [corba] {key}"
            if key not in _PARSERS:
                raise InputError(place, f"unknown key{did_you_mean(key, _PARSERS)}")
            if text := text.strip("\"'"):
                values[key] = _PARSERS[key](text, place)
    config = Config(**values)
    if (config.api_tls_cert is None) != (config.api_tls_key is None):
        raise InputError("[corba]", "TLS for REST needs both api_tls_cert and api_tls_key")
    if config.enforcement == "queues" and not config.ovsdb:
        raise InputError("[corba] enforcement", "queues are made through OVSDB; set ovsdb, such as to unix:PATH")
    return config


def _section(path: str) -> dict[str, str]:
    # Ryu's keys under [DEFAULT] must not be inherited by [corba].
    ini = configparser.ConfigParser(default_section="", interpolation=None, inline_comment_prefixes="#;", strict=False)
    try:
        ini.read_string(Path(path).expanduser().read_text("utf-8-sig", "surrogateescape"), path)
    except configparser.Error as error:
        raise InputError(path, " ".join(error.message.split())) from None
    values: dict[str, str] = {}
    for section in ini.sections():
        if section.strip().lower() == "corba":
            values.update(ini[section])
        elif hint := did_you_mean(section, ["corba"]):
            raise InputError(f"{path}: [{section}]", f"unknown section{hint}")
        elif section == "DEFAULT" and (strays := sorted(_PARSERS.keys() & ini[section].keys())):
            raise InputError(f"{path}: [DEFAULT] {strays[0]}", "this key belongs under [corba]")
    return values


def _address(text: str, place: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise InputError(place, f'"{text}" is not an address and a port, such as 127.0.0.1:8080')
    return host.strip("[]") or "127.0.0.1", int(port)


def _path(text: str, _place: str) -> str:
    return str(Path(text).expanduser())


def _servers(text: str, place: str) -> tuple[str, ...]:
    servers = tuple(text.replace(",", " ").split())
    for server in servers:
        if not server.startswith(("unix:", "tcp:")):
            raise InputError(place, f'"{server}" is not an OVSDB address, such as unix:PATH or tcp:HOST:PORT')
    return servers


def _one_of(names: Collection[str]) -> Callable[[str, str], str]:
    def parse(text: str, place: str) -> str:
        if text.lower() not in names:
            raise InputError(place, f'"{text}" is not one of {", ".join(names)}{did_you_mean(text, names)}')
        return text.lower()

    return parse


def _number(kind: type, least: float, most: float = 1e9) -> Callable[[str, str], float]:
    def parse(text: str, place: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value <= most:
            raise InputError(place, f'"{text}" is not a {"whole " * (kind is int)}number from {least:g} to {most:g}')
        return value

    return parse


def _capacity(text: str, place: str) -> float:
    if (rate_bps := parse_rate(text, place)) <= 0:
        raise InputError(place, "a capacity must be above 0")
    return rate_bps


_PARSERS: dict[str, Callable[[str, str], Any]] = {
    "api_listen": _address,
    "api_token_file": _path,
    "api_tls_cert": _path,
    "api_tls_key": _path,
    "database": _path,
    "history": _number(int, 1),
    "algorithm": _one_of(ALGORITHMS),
    "policy": _one_of(POLICIES),
    "solve_limit_s": _number(float, 0.001),
    "enforcement": _one_of(["auto", "meters", "queues", "none"]),
    "ovsdb": _servers,
    "capacities": lambda text, place: read_network(Path(_path(text, place))),
    "assumed_capacity": _capacity,
    "headroom": _number(float, 0, 0.5),
    "coflow_share": _number(float, 0.01, 1),
    "mtu": _number(int, 576, 65535),
    "idle_timeout_s": _number(float, 1),
    "no_route_timeout_s": _number(float, 1),
}
