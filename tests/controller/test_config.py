import re
from dataclasses import fields
from pathlib import Path

import pytest

from controller.config import Config, parse_setting, read_config
from topology.errors import InputError


def read(tmp_path, text):
    (tmp_path / "corba.conf").write_text(text)
    return read_config([str(tmp_path / "corba.conf")])


def test_values_are_read_as_people_write_them(tmp_path):
    (tmp_path / "links.csv").write_text("source;target;capacity (Mbps)\n0000000000000001;s2;2,5\n")
    config = read(
        tmp_path,
        f"""\ufeff[DEFAULT]
ofp_tcp_listen_port = 6654
[CoRBA]
API_Listen = [::1]:9000  # REST
algorithm = "CoRBA-fast"
ovsdb = unix:/run/db.sock, tcp:127.0.0.1:6640
assumed_capacity: 25 Gb/s
policy =
dscp = 8, 16 24
capacities = {tmp_path}/links.csv
""",
    )
    assert (config.api_listen, config.algorithm, config.assumed_capacity) == (("::1", 9000), "corba-fast", 25e9)
    assert config.dscp == (8, 16, 24)
    assert (config.ovsdb, config.policy) == (("unix:/run/db.sock", "tcp:127.0.0.1:6640"), "smallest-first")
    assert (config.capacities.nodes[0].id, config.capacities.links[0].capacity_bps) == ("0000000000000001", 2.5e6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[corba]\ndatabse = x", '[corba] databse: unknown key; perhaps you meant "database"'),
        ("[cobra]\npolicy = fifo", '[cobra]: unknown section; perhaps you meant "corba"'),
        ("[DEFAULT]\npolicy = fifo", "[DEFAULT] policy: this key belongs under [corba]"),
        ("[corba]\npolicy = fif", 'perhaps you meant "fifo"'),
        ("[corba]\napi_listen = localhost", "not an address and a port"),
        ("[corba]\nheadroom = nan", "not a number from 0 to 0.5"),
        ("[corba]\nmtu = 1500.5", "not a whole number"),
        ("[corba]\nassumed_capacity = 1 GB", "assumed_capacity"),
        ("[corba]\nenforcement = queues", "set ovsdb"),
        ("[corba]\ndscp = 8", "[corba] dscp: give 2 to 7 values, best first, and not 1"),
        ("[corba]\ndscp = 1 2 3 4 5 6 7 8", "give 2 to 7 values, best first, and not 8"),
        ("[corba]\ndscp = 8, 0", '"0" is not a DSCP from 1 to 63'),
        ("[corba]\ndscp = 8, 64", '"64" is not a DSCP from 1 to 63'),
        ("[corba]\ndscp = 8, AF11", '"AF11" is not a DSCP from 1 to 63'),
        ("[corba]\ndscp = 8, 16, 08", "08 is given twice"),
        ("[corba]\ndscp = 8, 55", "55 marks the controller's own pings"),
        ("[corba]\napi_tls_cert = x", "needs both"),
        ("[corba]\ncapacities = missing.csv", "[corba] capacities: missing.csv"),
        ("[corba]\nmtu = big", '[corba] mtu: "big" is not a whole number from 576 to 65535'),
        ("[corba]\ndatabase = ~no-such-user/x", "give the whole path"),
        ("policy = fifo", "no section headers"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, text)


@pytest.mark.parametrize("address", ["/run/db.sock", "unix:", "tcp:127.0.0.1", "tcp:a:1", "tcp:[::1]:0", "ssl:a:1"])
def test_a_bad_ovsdb_address_is_refused(tmp_path, address):
    with pytest.raises(InputError, match=r"corba\.conf: \[corba\] ovsdb: .* give unix:PATH or tcp:IP:PORT"):
        read(tmp_path, f"[corba]\novsdb = unix:/run/db.sock, {address}")


@pytest.mark.parametrize("text", ["9000", "+9_000", "09000", "\u0669\u0660\u0660\u0660"])
def test_a_number_has_its_fields_type_however_it_is_spelt(tmp_path, text):
    config = read(tmp_path, f"[corba]\nmtu = {text}\nidle_timeout_s = {text}")
    assert (repr(config.mtu), repr(config.idle_timeout_s)) == ("9000", "9000.0")


def test_a_boolean_needs_only_its_type():
    assert [parse_setting(bool, text, "key") for text in ("True", "yes", "false", "0")] == [True, True, False, False]
    with pytest.raises(InputError, match='key: "maybe" is not true or false'):
        parse_setting(bool, "maybe", "key")


def test_the_manual_lists_every_key():
    manual = (Path(__file__).parents[2] / "docs/configuration.md").read_text()
    assert [field.name for field in fields(Config) if f"`{field.name}`" not in manual] == []


def test_the_example_is_a_valid_configuration(monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    assert [link.capacity_bps for link in read_config(["examples/corba.conf"]).capacities.links] == [40e9, 25e9]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_comment_may_follow_a_value_but_not_start_inside_one(tmp_path, encoding):
    text = '[corba] ; ours\r\ndatabase = "café #1.db"  # it\'s "new"\r\napi_token_file = a#b\t; c\r\nmtu = # unset'
    (tmp_path / "c").write_bytes(text.encode(encoding))
    config = read_config([str(tmp_path / "c")])
    assert (config.database, config.api_token_file, config.mtu) == ("café #1.db", "a#b", 1500)


def test_an_empty_file_gives_the_defaults(tmp_path):
    assert read(tmp_path, "") == Config()
