import pytest

from mininet_scripts.layout import Cable, Layout
from topology.errors import InputError
from topology.generators import fat_tree, switch
from topology.model import Link, Network, Node


def network(hosts, switches, links, **kind):
    nodes = [Node(name, is_host=True) for name in hosts] + [Node(name) for name in switches]
    at = {node.id: number for number, node in enumerate(nodes)}
    return Network(tuple(nodes), tuple(Link(at[a], at[b], 1e9, bps) for a, b, bps in links), **kind)


def test_host_n_has_the_nth_address_in_any_order_and_past_255():
    assert Layout(switch(300)).address("h256") == "10.0.1.0"
    layout = Layout(network(["h7", "h2"], ["s1"], [("h7", "s1", 1e6), ("h2", "s1", 1e6)]))
    assert [layout.address(host) for host in ("h7", "h2", "10.0.0.7")] == ["10.0.0.7", "10.0.0.2", "10.0.0.7"]


def test_each_rack_can_have_a_subnet():
    layout = Layout(fat_tree(), 1e-3, subnets=True)
    assert [str(layout.interfaces[host]) for host in ("h1", "h4", "h5")] == [
        "10.0.1.2/24",
        "10.0.1.5/24",
        "10.0.2.2/24",
    ]
    assert (str(layout.gateways["h5"]), layout.host("10.0.2.2")) == ("10.0.2.1", "h5")
    with pytest.raises(InputError, match="a subnet holds 253 hosts, and s1 has more"):
        Layout(switch(254), subnets=True)


def test_each_switch_has_a_dpid_of_its_own():
    layout = Layout(fat_tree(), 1e-3)
    assert {layout.dpid(name) for name in layout.switches} == {f"{number:016x}" for number in range(1, 21)}


@pytest.mark.parametrize("odd", ["New York", "s1; true", "-s1", "lo", "h2", "leafswitch1", 7])
def test_a_name_that_a_shell_or_an_interface_cannot_take_is_replaced(odd):
    layout = Layout(network(["db"], [odd], [("db", odd, 1e6)]))
    assert layout.cables == [Cable(("h1", "s1"), (1e6, 1e6))]
    assert (layout.name(odd), layout.name("db"), layout.name("h1")) == ("s1", "h1", "h1")


def test_a_network_without_hosts_gets_one_on_each_switch_that_is_no_bottleneck():
    layout = Layout(network([], "ABC", [("A", "B", 1e6), ("B", "C", 2e6)]))
    assert layout.address("B") == "10.0.0.2"
    assert Cable(("h2", "s2"), (3e6, 3e6)) in layout.cables


def test_the_two_directions_of_a_directed_network_make_one_cable():
    layout = Layout(network(["h1"], ["s1"], [("h1", "s1", 1e6), ("s1", "h1", 2e6)], directed=True))
    assert layout.cables == [Cable(("h1", "s1"), (1e6, 2e6))]
    assert Layout(layout.network()).cables == layout.cables


def test_parallel_links_stay_and_loops_and_full_links_go():
    links = [("h1", "s1", 1e6), ("s1", "s2", 2e6), ("s2", "s1", 3e6), ("s2", "s2", 1e6), ("s1", "s2", 0)]
    cables = Layout(network(["h1"], ["s1", "s2"], links)).cables
    assert [cable.rates_bps for cable in cables] == [(1e6, 1e6), (2e6, 2e6), (3e6, 3e6)]


@pytest.mark.parametrize(("scale", "mend"), [(0.11, "smaller --scale"), (1e-7, "larger --scale")])
def test_a_scale_that_tclink_cannot_shape_is_refused(scale, mend):
    with pytest.raises(InputError, match=f'link from "h1" to "t0.0".*{mend}'):
        Layout(fat_tree(), scale)


@pytest.mark.parametrize(
    ("unbuildable", "cause"),
    [
        (network(["h1"], ["s1", "s2"], [("h1", "s1", 1e6), ("h1", "s2", 1e6)]), 'one link.*"h1"'),
        (network(["h1", "h2"], [], [("h1", "h2", 1e6)]), "to a switch"),
        (network(["h1"], ["s1"], [("h1", "s1", 1e6)], directed=True), "no way back"),
        (switch(2, duplex=False), "full duplex"),
    ],
)
def test_what_mininet_cannot_build_is_refused(unbuildable, cause):
    with pytest.raises(InputError, match=cause):
        Layout(unbuildable)


def test_a_flow_cannot_end_at_a_switch_where_there_are_hosts():
    with pytest.raises(InputError, match='line 3: "s1" is a switch'):
        Layout(switch(2)).address("s1", "line 3")
