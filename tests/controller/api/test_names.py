import socket

import pytest

from controller.api.names import with_addresses
from controller.coflows.model.errors import UnknownHostError
from corba.coflow import Coflow, Flow

DNS = {
    "node7.example": ["10.0.0.7"],
    "both": ["10.0.0.8", "192.0.2.8"],
    "two": ["10.0.0.7", "10.0.0.8"],
    "me": ["127.0.1.1"],
}


@pytest.fixture
def asked(monkeypatch):
    """The names that the resolver is asked for."""
    names = []

    def resolve(name, *_):
        names.append(name)
        if name not in DNS:
            raise socket.gaierror(socket.EAI_NONAME, "not known")
        return [(None, None, None, "", (address, 0)) for address in DNS[name]]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    return names


def ends(*pairs):
    coflow = Coflow(tuple(Flow(src, dst, 1) for src, dst in pairs))
    return [
        (flow.src, flow.dst) for flow in with_addresses(coflow, {"web1": "10.0.0.1"}, {"10.0.0.7", "10.0.0.8"}).flows
    ]


def test_the_operators_names_come_first_and_each_other_is_resolved_once(asked):
    found = ends(("WEB1", "node7.example"), ("node7.example", "both"), ("10.0.0.2", "web1"))
    assert found == [("10.0.0.1", "10.0.0.7"), ("10.0.0.7", "10.0.0.8"), ("10.0.0.2", "10.0.0.1")]
    assert asked == ["node7.example", "both"]


@pytest.mark.parametrize(
    ("end", "words", "is_asked"),
    [
        ("web2", 'perhaps you meant "web1"', True),
        ("two", "has the addresses 10.0.0.7, 10.0.0.8", True),
        ("me", "is 127.0.1.1 here", True),
        *(
            (end, "is not the IPv4 address", False)
            for end in ("10.1", 7, "0x7f", "224.0.0.1", "a b", "::1", "é", "x" * 99)
        ),
    ],
)
def test_what_names_no_one_host_is_refused_at_its_place(asked, end, words, is_asked):
    with pytest.raises(UnknownHostError, match=words) as refusal:
        ends(("web1", end))
    assert (refusal.value.place, bool(asked)) == ("flows[0].dst", is_asked)
