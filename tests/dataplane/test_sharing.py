import pytest

from corba.coflow import Coflow, Flow
from corba.simulation import simulate
from tests.dataplane.checks import await_clean_switches, await_completion
from tests.testbed import eventually
from topology.generators import fat_tree

pytestmark = pytest.mark.mininet

NETWORK = fat_tree(4, 1, 10e6)


@pytest.mark.parametrize(("paced", "enforcement"), [(True, "meters"), (False, "meters"), (False, "auto")])
def test_a_small_coflow_overtakes_a_large_one_and_both_complete(emulate, paced, enforcement):
    bed = emulate(NETWORK, enforcement=enforcement)
    small = [Flow("h1", "h9", 1_200_000), Flow("h2", "h10", 1_200_000), Flow("h1", "h13", 1_200_000)]
    alone_s, _ = await_completion(bed, bed.send(small, paced=paced))
    large = bed.send([Flow("h1", "h9", 6_000_000), Flow("h2", "h10", 6_000_000)], paced=paced)
    eventually(lambda: large.received_bytes[0] > 1_000_000)
    behind_s, _ = await_completion(bed, bed.send(small, paced=paced))
    large_s, status = await_completion(bed, large)
    print(f"small: {alone_s:.2f} s alone, {behind_s:.2f} s behind the large one ({behind_s / alone_s:.2f})")
    print(f"large: {large_s:.2f} s, by the controller's counters {status['measured_cct_s']:.2f} s")
    assert behind_s < 1.6 * alone_s
    assert status["measured_cct_s"] == pytest.approx(large_s, abs=1.5)
    await_clean_switches(bed)


def test_background_load_is_measured_and_the_next_plan_goes_around_it(emulate):
    bed = emulate(NETWORK)

    def busy_edges():
        edges = bed.client.topology()["edges"]
        return {(e["source"], e["target"]): e["available"] for e in edges if e["available"] < 4e6}

    bed.net["h1"].cmd("ping -c1 10.0.0.9")
    bed.blast("h1", "h9", 7e6)
    eventually(lambda: len(busy_edges()) == 6)
    transfer = bed.send([Flow("h2", "h10", 4_000_000)])
    [flow] = transfer.coflow["flows"]
    await_completion(bed, transfer)
    busy = busy_edges()
    print(f"available on the busy links: {min(busy.values()) / 1e6:.2f} to {max(busy.values()) / 1e6:.2f} Mbit/s of 3")
    assert list(busy.values()) == pytest.approx([3e6] * 6, abs=1e6)
    assert busy.keys().isdisjoint(zip(flow["path"], flow["path"][1:], strict=False))
    assert flow["rate_bps"] > 9e6


def test_a_flow_that_sends_more_than_it_declared_gets_all_of_it_through(emulate):
    bed = emulate(NETWORK)
    [flow] = bed.addressed([Flow("h1", "h9", 4_000_000)])
    coflow = bed.client.submit([{"src": flow.src, "dst": flow.dst, "dst_port": flow.dst_port, "size": 100_000}])
    assert bed.send([flow], register=False).wait(30) < 8
    assert bed.client.wait(coflow["id"], 10)["state"] == "completed"
    await_clean_switches(bed)


def test_the_simulator_foretells_several_coflows(emulate):
    arrivals = [
        (0.0, [Flow(f"h{n}", f"h{n + 8}", 8_000_000) for n in (1, 2, 3, 4)]),
        (2.0, [Flow("h1", "h13", 2_000_000), Flow("h2", "h14", 2_000_000), Flow("h5", "h11", 2_000_000)]),
        (3.0, [Flow(f"h{n}", "h16", 1_200_000) for n in (5, 6, 7, 8)]),
        (6.0, [Flow("h3", "h9", 1_500_000), Flow("h4", "h10", 1_500_000)]),
    ]
    payload_share = 0.97 * 1448 / 1514  # what headroom and headers leave
    simulated = simulate(fat_tree(4, 1, 10e6 * payload_share), [(at_s, Coflow(tuple(f))) for at_s, f in arrivals])
    bed = emulate(NETWORK)
    transfers, previous_s = [], 0.0
    for at_s, flows in arrivals:
        if transfers:
            transfers[0].ends_within(at_s - previous_s)
        transfers.append(bed.send(flows))
        previous_s = at_s
    for (at_s, flows), outcome, transfer in zip(arrivals, simulated, transfers, strict=True):
        measured_s, _ = await_completion(bed, transfer)
        print(f"at {at_s:g} s, {len(flows)} flows: simulated {outcome.cct_s:.2f} s, measured {measured_s:.2f} s")
        assert measured_s == pytest.approx(outcome.cct_s, rel=0.5, abs=2)


def test_an_all_to_all_that_names_no_ports_keeps_to_its_plan(emulate):
    """Each flow's meter also sees the ACKs of the flow the other way."""
    bed = emulate(NETWORK)
    hosts = ["h1", "h5", "h9", "h13"]
    pairs = [(src, dst) for src in hosts for dst in hosts if src != dst]
    flows = bed.addressed(Flow(src, dst, 2_500_000 if src < dst else 500_000) for src, dst in pairs)
    coflow = bed.client.submit([{"src": flow.src, "dst": flow.dst, "size": flow.size_bytes} for flow in flows])
    measured_s = bed.send(flows, register=False).wait(60)
    print(f"planned {coflow['cct_s']:.2f} s, measured {measured_s:.2f} s")
    assert measured_s < 2 * coflow["cct_s"]
    assert bed.client.wait(coflow["id"], 20)["state"] == "completed"
