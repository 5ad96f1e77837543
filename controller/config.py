"""The `[corba]` section of Ryu's configuration file."""

import configparser
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from ipaddress import IPv4Interface, ip_address
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator, TypeAdapter, ValidationError

from corba.linux.classes import DEFAULT_DSCP
from corba.scheduling.algorithms import ALGORITHMS, DEFAULT_ALGORITHM
from corba.scheduling.plugins.finding import Kind, check_plugin
from corba.scheduling.policy import DEFAULT_POLICY, POLICIES
from topology.errors import InputError, InputWarning, did_you_mean
from topology.model import Network
from topology.reading import read_network
from topology.reading.host_names import read_host_names, with_host_addresses
from topology.text.decoding import decode
from topology.text.places import naming_file
from topology.units import parse_rate

TRACE_DSCP = 55  # marks the pings that find the ways between hosts; from the pool that RFC 2474 leaves for local use
MOST_CLASSES = 7  # a port has eight priorities, and unregistered traffic takes one


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise InputError("", f'"{text}" is not an address and a port, such as 127.0.0.1:8080')
    return host.strip("[]") or "127.0.0.1", int(port)


def _path(text: str) -> str:
    try:
        return str(Path(text).expanduser())
    except RuntimeError:
        raise InputError("", f'"{text}" starts at the home of an unknown user; give the whole path') from None


def _ovsdb_server(text: str) -> str:
    if re.fullmatch(r"unix:[^\0]+", text):
        return text
    if parts := re.fullmatch(r"tcp:(?:\[(.+)\]|([^:]+)):([0-9]{1,5})", text):
        with suppress(ValueError):
            ip_address(parts[1] or parts[2])
            if 0 < int(parts[3]) < 1 << 16:
                return text
    raise InputError("", f'"{text}" is not an OVSDB address; give unix:PATH or tcp:IP:PORT')


def _ovsdb_servers(text: str) -> tuple[str, ...]:
    return tuple(map(_ovsdb_server, text.replace(",", " ").split()))


def _gateway(text: str) -> IPv4Interface:
    with suppress(ValueError):
        gateway = IPv4Interface(text if "/" in text else f"{text}/24")
        subnet = gateway.network
        if subnet.prefixlen == 31 or subnet.network_address < gateway.ip < subnet.broadcast_address:
            return gateway
    raise InputError("", f'"{text}" is not a gateway\'s address in its subnet, such as 10.0.1.1/24')


def _gateways(text: str) -> tuple[IPv4Interface, ...]:
    return tuple(map(_gateway, text.replace(",", " ").split()))


def _capacity(text: str) -> float:
    if (rate_bps := parse_rate(text, "")) <= 0:
        raise InputError("", "a capacity must be above 0")
    return rate_bps


def _dscp(text: str) -> tuple[int, ...]:
    values: list[int] = []
    for word in text.replace(",", " ").split():
        if not (re.fullmatch(r"\d{1,2}", word) and 0 < int(word) < 64):
            raise InputError("", f'"{word}" is not a DSCP from 1 to 63; 0 is left for unregistered traffic')
        if int(word) in (*values, TRACE_DSCP):
            why = "marks the controller's own pings" if int(word) == TRACE_DSCP else "is given twice"
            raise InputError("", f"{word} {why}; each class needs a value of its own")
        values.append(int(word))
    if not 2 <= len(values) <= MOST_CLASSES:
        raise InputError("", f"give 2 to {MOST_CLASSES} values, best first, and not {len(values)}")
    return tuple(values)


def _scheduler(kind: Kind, ours: Collection[str], text: str) -> str:
    if text.lower() in ours:
        return text.lower()
    try:
        check_plugin(kind, text, ours)
    except InputError as error:
        raise InputError("", error.cause) from None
    return text


def _algorithms(text: str) -> tuple[str, ...]:
    return tuple(_scheduler("algorithm", ALGORITHMS, name) for name in text.replace(",", " ").split())


def _one_of(names: Collection[str]) -> PlainValidator:
    def choose(text: str) -> str:
        if text.lower() not in names:
            raise InputError("", f'"{text}" is not one of {", ".join(names)}{did_you_mean(text, names)}')
        return text.lower()

    return PlainValidator(choose)


# A comment starts after a space, but not inside a quoted value.
_UNCOMMENTED = re.compile(r"""(?:[^=:#;]*+[=:]\s*+(["']).*?\1)?.*?(?=\s[#;]|$)""")
_PATH = PlainValidator(_path)
_NUMBER = BeforeValidator(float)  # which reads the digits of every script, as pydantic does not


@dataclass
class Config:
    """The settings, by their keys. An annotation says how a file's text is read; docs/configuration.md, what for.

    Only a reload changes them, on the event loop.
    """

    api_listen: Annotated[tuple[str, int], PlainValidator(_address)] = ("127.0.0.1", 8080)
    api_token_file: Annotated[str | None, _PATH] = None
    api_tokens: Annotated[str | None, _PATH] = None
    api_tls_cert: Annotated[str | None, _PATH] = None
    api_tls_key: Annotated[str | None, _PATH] = None
    database: Annotated[str, _PATH] = "corba.sqlite3"
    history: Annotated[int, Field(ge=1, le=10**9), _NUMBER] = 1000
    algorithm: Annotated[str, PlainValidator(partial(_scheduler, "algorithm", ALGORITHMS))] = DEFAULT_ALGORITHM
    other_algorithms: Annotated[tuple[str, ...], PlainValidator(_algorithms)] = ()
    policy: Annotated[str, PlainValidator(partial(_scheduler, "policy", POLICIES))] = DEFAULT_POLICY
    plugin_limit_s: Annotated[float, Field(ge=0.1, le=100), _NUMBER] = 2.0
    solve_limit_s: Annotated[float, Field(ge=0.001, le=1e9), _NUMBER] = 1.0
    enforcement: Annotated[str, _one_of(["auto", "meters", "queues", "priorities", "none"])] = "auto"
    dscp: Annotated[tuple[int, ...], PlainValidator(_dscp)] = DEFAULT_DSCP
    lending: bool = True
    ovsdb: Annotated[tuple[str, ...], PlainValidator(_ovsdb_servers)] = ()
    capacities: Annotated[Network | None, PlainValidator(lambda text: read_network(Path(_path(text))))] = None
    network: Annotated[Network | None, PlainValidator(lambda text: read_network(_path(text)))] = None
    gateways: Annotated[tuple[IPv4Interface, ...], PlainValidator(_gateways)] = ()
    host_names: Annotated[Mapping[str, str] | None, PlainValidator(lambda text: read_host_names(_path(text)))] = None
    assumed_capacity: Annotated[float, PlainValidator(_capacity)] = 1e9
    headroom: Annotated[float, Field(ge=0, le=0.5), _NUMBER] = 0.03
    coflow_share: Annotated[float, Field(ge=0.01, le=1), _NUMBER] = 0.2
    mtu: Annotated[int, Field(ge=576, le=65535), _NUMBER] = 1500
    idle_timeout_s: Annotated[float, Field(ge=1, le=1e9), _NUMBER] = 60.0
    no_route_timeout_s: Annotated[float, Field(ge=1, le=1e9), _NUMBER] = 3600.0

    @property
    def is_classed(self) -> bool:
        """Whether classes enforce every coflow."""
        return self.enforcement == "priorities"

    @property
    def spares_brief(self) -> bool:
        """Whether a coflow that will be over before meters and queues could act goes without them."""
        return self.enforcement == "auto" and self.lending

    @property
    def marks(self) -> tuple[int, ...]:
        """The DSCP of each class in use. Under `auto`, only queues of our own are known to serve one."""
        return self.dscp if self.is_classed else self.dscp[:1] if self.spares_brief and self.ovsdb else ()


_TYPES: dict[str, Any] = {field.name: field.type for field in fields(Config)}


def read_config(paths: Sequence[str]) -> Config:
    """Read the files in order; a later one overrides an earlier one."""
    values = {}
    for path in paths:
        for key, text in _section(path).items():
            place = f"{path}: [corba] {key}"
            if key not in _TYPES:
                raise InputError(place, f"unknown key{did_you_mean(key, _TYPES)}")
            if text := text.strip("\"'"):
                values[key] = parse_setting(_TYPES[key], text, place)
    config = Config(**values)
    if (config.api_tls_cert is None) != (config.api_tls_key is None):
        raise InputError("[corba]", "TLS for REST needs both api_tls_cert and api_tls_key")
    if config.enforcement == "queues" and not config.ovsdb:
        raise InputError("[corba] enforcement", "queues are made through OVSDB; set ovsdb, such as to unix:PATH")
    return _without_openflow(config, config.network) if config.network else config


def _without_openflow(config: Config, network: Network) -> Config:
    """What `network` implies. Its hosts get their addresses for ids, and keep their names."""
    if config.enforcement not in ("auto", "priorities"):
        raise InputError("[corba] enforcement", f"{config.enforcement} needs OpenFlow; leave it out beside network")
    for key in "ovsdb", "capacities", "gateways":
        if getattr(config, key):
            warnings.warn(f"[corba] {key}: has no effect beside network", InputWarning, stacklevel=2)
    with naming_file("[corba] network"):
        network = with_host_addresses(network, config.host_names or {})
    names = {node.label.lower(): str(node.id) for node in network.nodes if node.is_host and node.label}
    implied: dict[str, Any] = {"enforcement": "priorities", "algorithm": "ecmp", "ovsdb": (), "gateways": ()}
    return replace(
        config, **implied, capacities=None, network=network, host_names={**names, **(config.host_names or {})}
    )


def parse_setting(annotation: Any, text: str, place: str) -> Any:
    """The value that `text` gives a field with this annotation.

    >>> parse_setting(bool, "Off", "lending")
    False
    """
    adapter = TypeAdapter(annotation)
    try:
        return adapter.validate_python(text)
    except ValidationError as error:
        first = error.errors()[0]
    if isinstance(cause := first.get("ctx", {}).get("error"), InputError):
        raise InputError(place, str(cause))
    match adapter.json_schema():
        case {"type": "boolean"}:
            wanted = "true or false"
        case {"type": kind, "minimum": least, "maximum": most}:
            wanted = f"a {'whole ' * (kind == 'integer')}number from {least:g} to {most:g}"
        case _:
            wanted = f"valid: {first['msg']}"
    raise InputError(place, f'"{text}" is not {wanted}')


def config_lines(path: str) -> list[str]:
    """A file's lines, whatever its encoding, without the comments that follow values."""
    data = Path(path).expanduser().read_bytes()
    with naming_file(path):
        lines = decode(data, may_be_empty=True).split("\n")
    return [match[0] for match in map(_UNCOMMENTED.match, lines) if match]


def _section(path: str) -> dict[str, str]:
    # Ryu's keys under [DEFAULT] must not be inherited by [corba].
    ini = configparser.ConfigParser(default_section="", interpolation=None, strict=False)
    try:
        ini.read_file(config_lines(path), path)
    except configparser.Error as error:
        raise InputError(path, " ".join(error.message.split())) from None
    values: dict[str, str] = {}
    for section in ini.sections():
        if section.strip().lower() == "corba":
            values.update(ini[section])
        elif hint := did_you_mean(section, ["corba"]):
            raise InputError(f"{path}: [{section}]", f"unknown section{hint}")
        elif section == "DEFAULT" and (strays := sorted(_TYPES.keys() & ini[section].keys())):
            raise InputError(f"{path}: [DEFAULT] {strays[0]}", "this key belongs under [corba]")
    return values
