import re
from dataclasses import fields
from pathlib import Path

import pytest

from controller.config import Config, read_config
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
capacities = {tmp_path}/links.csv
""",
    )
    assert (config.api_listen, config.algorithm, config.assumed_capacity) == (("::1", 9000), "corba-fast", 25e9)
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
        ("[corba]\napi_tls_cert = x", "needs both"),
        ("[corba]\ncapacities = missing.csv", "missing.csv"),
        ("policy = fifo", "no section headers"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, text)


def test_the_manual_lists_every_key():
    manual = (Path(__file__).parents[2] / "docs/configuration.md").read_text()
    assert [field.name for field in fields(Config) if f"`{field.name}`" not in manual] == []


def test_the_example_is_a_valid_configuration(monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    assert [link.capacity_bps for link in read_config(["examples/corba.conf"]).capacities.links] == [40e9, 25e9]
