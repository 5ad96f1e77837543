"""Weights, deadlines and chains, with plain TCP."""

from itertools import pairwise

import pytest

from corba.client import RefusedError
from corba.coflow import Flow
from tests.dataplane.checks import await_clean_switches, await_completion
from tests.timing import assert_time
from topology.generators import switch

pytestmark = pytest.mark.mininet

NETWORK = switch(6, 10e6)


def end_of(transfer):
    return transfer.started_s + transfer.wait(30)


def test_a_heavy_coflow_overtakes_a_lighter_one_and_a_deadline_is_kept_against_both(emulate):
    """All share one link. By size alone they would end in the opposite order."""
    bed = emulate(NETWORK, enforcement="auto")
    flows = [Flow("h1", "h6", 2_400_000)]
    with pytest.raises(RefusedError, match="cannot be promised") as refused:
        bed.send(flows, deadline_s=1)
    due = bed.send(flows, paced=False, deadline_s=refused.value.earliest_deadline_s)
    light = bed.send([Flow("h2", "h6", 1_000_000)], paced=False)
    heavy = bed.send([Flow("h3", "h6", 1_500_000)], paced=False, weight=4)
    due_s, status = await_completion(bed, due)
    print(f"promised {status['deadline_s']:.2f} s, measured {due_s:.2f} s")
    assert_time(due_s, below=status["deadline_s"])
    assert_time(status["deadline_s"], below=3)
    assert end_of(due) < end_of(heavy) < end_of(light)


def test_a_chain_of_three_runs_in_order_though_all_send_at_once(emulate):
    """They share no link, so only the chain holds them back."""
    bed = emulate(NETWORK, enforcement="auto")
    chain = []
    for src, dst in ("h1", "h2"), ("h3", "h4"), ("h5", "h6"):
        after = [each.coflow["id"] for each in chain[-1:]]
        chain.append(bed.send([Flow(src, dst, 1_000_000)], paced=False, after=after))
    for earlier, later in pairwise(chain):
        earlier.wait(30)
        print(f"{later.received_bytes[0]:,} bytes had trickled when the one before ended")
        assert later.received_bytes[0] < 100_000
    cct_s, status = await_completion(bed, chain[-1])
    print(f"the last took {cct_s:.2f} s, and was told {status['cct_s']:.2f} s")
    await_clean_switches(bed)
