import random
from collections import Counter
from itertools import product

import pytest

import corba
from corba.collectives.hosts import parse_hosts
from corba.reading import read_coflow


def transfers(*arguments, **options):
    return [(flow.src, flow.dst, flow.size_bytes) for flow in corba.collective(*arguments, **options).flows]


def sent_by_host(*arguments, **options):
    sent = Counter()
    for src, _, size_bytes in transfers(*arguments, **options):
        sent[src] += size_bytes
    return sent


@pytest.mark.parametrize(
    ("kind", "method", "bytes_sent"),
    [
        ("all-reduce", None, 14_000),
        ("all-reduce", "halving-doubling", 14_000),
        ("all-gather", None, 7_000),
        ("reduce-scatter", "ring", 7_000),
        ("all-to-all", None, 7_000),
    ],
)
def test_each_host_sends_what_nccl_tests_counts_for_its_bus_bandwidth(kind, method, bytes_sent):
    assert sent_by_host(kind, "h[1-8]", "8 kB", method=method) == {f"h{n}": bytes_sent for n in range(1, 9)}


def test_a_ring_goes_in_the_order_given():
    assert transfers("all-gather", "h[3-1]", 30) == [("h3", "h2", 20), ("h2", "h1", 20), ("h1", "h3", 20)]


def test_a_broadcast_goes_round_the_ring_from_its_root():
    assert transfers("broadcast", "a,b,c", 5) == [("a", "b", 5), ("b", "c", 5)]
    assert transfers("broadcast", [1, 2, 3], 5, root="3") == [(3, 1, 5), (1, 2, 5)]


def test_gloo_has_patterns_of_its_own():
    assert transfers("reduce-scatter", "a,b,c", 30, method="gloo") == [("a", "c", 40), ("b", "a", 40), ("c", "b", 40)]
    tree = [(1, 2, 5), (1, 3, 5), (2, 4, 5), (1, 0, 5)]
    assert transfers("broadcast", range(5), 5, method="gloo", root=1) == tree


def test_halving_doubling_folds_the_spare_hosts_into_their_neighbours():
    pairs = {(0, 1): 8, (2, 3): 8, (1, 3): 8, (4, 5): 8, (1, 4): 4, (3, 5): 4}
    both_ways = [(*ends, size) for pair, size in pairs.items() for ends in (pair, pair[::-1])]
    assert sorted(transfers("all-reduce", range(6), 8, method="halving_doubling")) == sorted(both_ways)


@pytest.mark.parametrize("hosts", range(2, 20))
def test_halving_doubling_moves_as_much_as_a_ring_with_one_flow_for_each_pair(hosts):
    flows = transfers("all-reduce", range(hosts), 1024, method="halving-doubling")
    assert len({(src, dst) for src, dst, _ in flows}) == len(flows)
    assert sum(size for _, _, size in flows) == 2 * (hosts - 1) * 1024


def test_a_collective_is_a_valid_coflow_even_with_fewer_bytes_than_hosts():
    coflow = corba.collective("all-to-all", "h[1-4]", 1, name="experts", repeats=True)
    assert read_coflow(coflow) == coflow
    assert (coflow.name, coflow.repeats, {flow.size_bytes for flow in coflow.flows}) == ("experts", True, {1})


@pytest.mark.parametrize(
    ("spelling", "kind"),
    [("allreduce", "all-reduce"), ("All_Reduce", "all-reduce"), ("alltoall", "all-to-all"), ("bcast", "broadcast")],
)
def test_the_usual_spellings_are_taken(spelling, kind):
    assert transfers(spelling, "a,b,c", 9) == transfers(kind, "a,b,c", 9)


@pytest.mark.parametrize(
    ("hosts", "expected"),
    [
        ("h[1-3,9],x", "h1 h2 h3 h9 x"),
        ("n[08-10]", "n08 n09 n10"),
        ("n[10-08]", "n10 n09 n08"),
        ("n[0-1,007,9-10]", "n0 n1 n007 n9 n10"),
        ("10.0.0.[1-2]", "10.0.0.1 10.0.0.2"),
        ("r[1-2]h[2-1].lan", "r1h2.lan r1h1.lan r2h2.lan r2h1.lan"),
        ("h[1-8/4,8-2/4]", "h1 h5 h8 h4"),
        (" a, b\nh[1 - 2, 4] c,", "a b h1 h2 h4 c"),
        (["h[1-2],x", "y"], "h1 h2 x y"),
    ],
)
def test_ranges_expand_in_order(hosts, expected):
    assert parse_hosts(hosts) == expected.split()


def test_a_python_list_keeps_its_names_as_they_are():
    assert parse_hosts(["New York", 7, (0, 1)]) == ["New York", 7, (0, 1)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": "all-redcue"}, 'kind: no collective "all-redcue"; perhaps you meant "all-reduce"'),
        ({"kind": 3}, "kind: 3 is not a name"),
        ({"method": "tree"}, 'method: no all-reduce method "tree"; choose from ring, halving-doubling'),
        ({"hosts": "h[1-4],h3"}, 'hosts: "h3" is listed twice'),
        ({"hosts": [1, "1"]}, 'hosts: "1" is listed twice'),
        ({"hosts": "h1"}, "hosts: a collective needs two or more, and this gives 1"),
        ({"hosts": ""}, "hosts: a collective needs two or more, and this gives 0"),
        ({"hosts": "h[1-4"}, 'hosts: the brackets in "h[1-4" do not pair up'),
        ({"hosts": "h1-4],x"}, 'hosts: the brackets in "h1-4]" do not pair up'),
        ({"hosts": "h[1..4]"}, 'hosts: "1..4" in "h[1..4]" is not a number or a range'),
        ({"hosts": "h[1-4/0]"}, 'hosts: "1-4/0" in "h[1-4/0]" is not a number or a range'),
        ({"hosts": "h[1-99999999999999]"}, 'hosts: more than the limit of 200,000 hosts, at "h[1-99999999999999]"'),
        ({"hosts": "r[1-999]h[1-999]"}, "hosts: more than the limit of 200,000 hosts"),
        ({"hosts": range(10**12)}, "hosts: more than the limit of 200,000 hosts"),
        ({"hosts": {"a", "b"}}, "hosts: expected hosts in order"),
        ({"hosts": ["a", None]}, "hosts: null is not a name"),
        ({"kind": "alltoall", "hosts": "h[1-1001]"}, "hosts: more than the limit of 1,000,000 flows"),
        ({"size": "10 Gbps"}, 'size: "10 Gbps" is a rate'),
        ({"size": 0}, "size: 0 leaves nothing to send"),
        ({"root": "h1"}, "root: only a broadcast has one"),
        ({"kind": "broadcast", "root": "H2"}, 'root: "H2" is not one of the hosts; perhaps you meant "h2"'),
        ({"name": " "}, "name: the name is empty"),
    ],
)
def test_bad_input_is_refused_with_its_place_and_cause(change, message):
    with pytest.raises(corba.InputError) as refusal:
        corba.collective(**{"kind": "all-reduce", "hosts": "h[1-4]", "size": "1 MB"} | change)
    assert str(refusal.value).startswith(message)


def test_random_patterns_expand_to_the_names_that_they_were_made_from():
    rng = random.Random(0)
    for _ in range(200):
        text, choices = "", []
        for letter in "abc"[: rng.randint(1, 3)]:
            first, last, width = rng.randrange(12), rng.randrange(12), rng.choice([1, 3])
            numbers = sorted(range(min(first, last), max(first, last) + 1), reverse=first > last)
            text += f"{letter}[{first:0{width}}-{last:0{width}},77]"
            choices.append([*(f"{letter}{number:0{width}}" for number in numbers), f"{letter}77"])
        assert parse_hosts(text) == ["".join(parts) for parts in product(*choices)]


def test_any_text_gives_distinct_plain_names_or_an_input_error():
    rng, pieces = random.Random(0), [*"[[]],,--/ 0129hé²\x00", "[1-3]", "[02-1]", "9" * 30]
    outcomes = Counter()
    for _ in range(5000):
        try:
            hosts = parse_hosts("".join(rng.choices(pieces, k=rng.randint(1, 8))))
        except corba.InputError:
            outcomes["refused"] += 1
        else:
            outcomes["read"] += 1
            assert len(set(hosts)) == len(hosts)
            assert all(host and not set(host) & set("[], ") for host in hosts)
    assert min(outcomes["read"], outcomes["refused"]) > 1000
