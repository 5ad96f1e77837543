import pytest

from topology.errors import InputError, TooLargeError
from topology.generators import fat_tree, leaf_spine, switch
from topology.reading import read_network


@pytest.mark.parametrize(
    ("text", "network"),
    [
        ("fattree:k=4,alpha=2,capacity=10Gbps", fat_tree(4, 2, 1e10)),
        ("Fat-Tree: K=6, alpha=1, duplex=false", fat_tree(6, 1, 5e9, duplex=False)),
        ("fattree", fat_tree(capacity_bps=5e9)),
        ("switch:capacity=1,048,576,000,ports=150", switch(150, 1048576000)),
        ("leaf-spine:leaves=3,spines=2,hosts=5,capacity=1G,uplink=2,5G", leaf_spine(3, 2, 5, 1e9, 2.5e9)),
    ],
)
def test_generator_text_makes_its_network(text, network):
    assert read_network(text, capacity_bps=5e9) == network


def test_a_leaf_spine_joins_each_leaf_to_each_spine():
    network = leaf_spine(leaves=2, spines=2, hosts=1, capacity_bps=1, uplink_bps=4)
    links = [f"{network.nodes[k.source].id}-{network.nodes[k.target].id}:{k.capacity_bps}" for k in network.links]
    assert links == ["h1-l1:1", "h2-l2:1", "l1-s1:4", "l1-s2:4", "l2-s1:4", "l2-s2:4"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fatree:k=4", 'perhaps you meant "fattree"'),
        ("fattree:k=5", "k: a fat-tree needs an even k"),
        ("fattree:k=0", "1 or more"),
        ("fattree:alpha=1.5", "alpha: .* not a whole number"),
        ("fattree:alfa=2", 'perhaps you meant "alpha"'),
        ("fattree:4", "NAME=VALUE"),
        ("fattree:k=4,k=6", "twice"),
        ("fattree:capacity=0", "above 0"),
        ("switch", "ports: missing"),
    ],
)
def test_wrong_generator_text_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read_network(text)


@pytest.mark.parametrize("text", ["fattree:k=1000", "switch:ports=99999999999", "leafspine:leaves=999,spines=999"])
def test_a_network_past_the_limits_is_refused_before_it_is_built(text):
    with pytest.raises(TooLargeError):
        read_network(text)


def test_a_file_may_share_a_generators_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "switch").write_text("a,b,1G")
    assert [node.id for node in read_network("switch").nodes] == ["a", "b"]
