"""What an OVSDB server's rows say of its ports, and of the ports that we hold."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache

from controller.ports.messages import Interface
from controller.ports.ovsdb import Connection, Row
from corba.linux.tree import Tree
from topology.links import LOCAL_PORT, Port

# The external_ids of our rows. A row in another format is treated as the operator's.
FORMAT_KEY, FORMAT = "corba-format", "1"
FOUND_KEY = "corba-found"
_OVSDB_LOCAL = 0xFFFE  # OVSDB numbers ports as OpenFlow 1.0 does


@dataclass(frozen=True)
class Found:
    """A port as it was before we took it: the UUID of the operator's QoS, or else its tc tree."""

    interface: Interface
    qos: str | None
    tree: Tree

    def external_ids(self) -> dict[str, str]:
        saved = {"name": self.interface.name, "mac": self.interface.mac, "qos": self.qos, "tree": self.tree.to_json()}
        return {FORMAT_KEY: FORMAT, FOUND_KEY: json.dumps(saved, separators=(",", ":"))}


@dataclass(frozen=True)
class Hold:
    """Our QoS row for a port. It stays until the port is as we found it, so that any controller can finish the job."""

    uuid: str
    row: Row
    found: Found


@dataclass(frozen=True)
class BridgePort:
    """An interface of a bridge. `uuid` is its Port row's, which a bond's members share."""

    uuid: str
    dpid: int | None
    interface: Interface
    type: str
    bond: str | None  # its name
    userspace: bool
    qos: str | None
    vlan: int  # of the frames that enter without a tag


class Inventory:
    """Indexes of a connection's tables, by OpenFlow port and by interface name."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.names: dict[Port, str] = {}
        self.holds: dict[str, Hold] = {}
        self.in_band: dict[int, str] = {}  # by dpid: the table whose row keeps in-band control on
        self._places: dict[str, tuple[int | None, bool, str, Row]] = {}

    @property
    def qos(self) -> Mapping[str, Row]:
        return self._connection.tables["QoS"]

    @property
    def queues(self) -> Mapping[str, Row]:
        return self._connection.tables["Queue"]

    def update(self, changes: Iterable[tuple[str, Row]]) -> set[str] | None:
        """Follow changes to the tables. Return the interfaces that they bear on, or None if they may bear on any."""
        names: set[str] = set()
        tables = set()
        general = False
        for table, row in changes:
            tables.add(table)
            if table in ("Port", "Interface"):
                members = map(self._connection.tables["Interface"].get, row.get("interfaces", ()))  # as of a bond
                names.update(each["name"] for each in (row, *members) if each)
            elif table in ("Bridge", "Controller", "Manager") or (table == "QoS" and not _found(row)):
                general = True
        if tables & {"Bridge", "Controller", "Manager", "Interface"}:
            self._index_ports()
        if tables:
            before = {name: (hold.uuid, hold.found) for name, hold in self.holds.items()}
            holds = (Hold(uuid, row, found) for uuid, row in self.qos.items() if (found := _found(row)))
            self.holds = {hold.found.interface.name: hold for hold in holds}
            # A change of our queues alone says nothing new of the port.
            names.update(name for name, hold in self.holds.items() if before.pop(name, None) != (hold.uuid, hold.found))
            names.update(before)
        return None if general else names

    def port(self, name: str) -> BridgePort | None:
        if name not in self._places:
            return None
        dpid, userspace, uuid, interface = self._places[name]
        if (row := self._connection.tables["Port"].get(uuid)) is None:
            return None
        return BridgePort(
            uuid,
            dpid,
            Interface(name, next(iter(interface["mac_in_use"]), "")),
            interface["type"],
            row["name"] if len(row["interfaces"]) > 1 else None,
            userspace,
            next(iter(row["qos"]), None),
            0 if row["vlan_mode"] == ["trunk"] else next(iter(row["tag"]), 0),
        )

    def attached_hold(self, port: BridgePort) -> Hold | None:
        hold = self.holds.get(port.interface.name)
        return hold if hold and hold.uuid == port.qos else None

    def operators_qos(self, port: BridgePort) -> str | None:
        """The UUID of the QoS that the port would have without us."""
        hold = self.attached_hold(port)
        uuid = hold.found.qos if hold else port.qos
        return uuid if uuid in self.qos else None

    def _index_ports(self) -> None:
        tables = self._connection.tables
        self.names, self._places, self.in_band = {}, {}, {}
        for bridge in tables["Bridge"].values():
            dpid = int(bridge["datapath_id"][0], 16) if bridge["datapath_id"] else None
            if dpid is not None and (table := _in_band_for(bridge, tables)):
                self.in_band[dpid] = table
            for uuid in bridge["ports"]:
                for member in tables["Port"][uuid]["interfaces"]:
                    interface = tables["Interface"][member]
                    self._places[interface["name"]] = dpid, bridge["datapath_type"] == "netdev", uuid, interface
                    if dpid is not None and interface["ofport"]:
                        number = interface["ofport"][0]
                        self.names[Port(dpid, LOCAL_PORT if number == _OVSDB_LOCAL else number)] = interface["name"]


def is_ours(row: Row) -> bool:
    return row["external_ids"].get(FORMAT_KEY) == FORMAT


def rate_of(row: Row, key: str) -> int:
    """A rate in a row's other_config; 0, as for Open vSwitch, where it is absent or no number."""
    text = row["other_config"].get(key, "").strip()
    return int(text) if text.isascii() and text.isdigit() and len(text) < 20 else 0


def _in_band_for(bridge: Row, tables: Mapping[str, Mapping[str, Row]]) -> str | None:
    """For whom Open vSwitch keeps hidden rules on a bridge: its own controller, or a manager of the whole database."""
    if bridge["other_config"].get("disable-in-band", "").lower() == "true":
        return None
    if any(_dials_in_band(tables["Controller"][uuid]) for uuid in bridge["controller"]):
        return "controller"
    managers = (row for row in tables["Manager"].values() if row["target"].split(":")[1:2] != ["127.0.0.1"])
    return "manager" if any(map(_dials_in_band, managers)) else None


def _dials_in_band(row: Row) -> bool:
    """There are hidden rules only for an IPv4 address that the switch dials."""
    method, _, address = row["target"].partition(":")
    return method in ("tcp", "ssl") and not address.startswith("[") and row["connection_mode"] != ["out-of-band"]


def _found(row: Row) -> Found | None:
    return _parse_found(row["external_ids"].get(FOUND_KEY, "")) if is_ours(row) else None


@lru_cache(maxsize=8192)
def _parse_found(text: str) -> Found | None:
    try:
        saved = json.loads(text)
        return Found(Interface(saved["name"], saved["mac"]), saved["qos"], Tree.from_json(saved["tree"]))
    except (ValueError, LookupError, TypeError):
        return None
