"""TCP that is already flowing when its coflow is registered."""

import time

import pytest

from corba.coflow import Coflow, Flow
from corba.documents import LIVE_STATES
from tests.dataplane.checks import leftovers
from tests.testbed import eventually
from tests.timing import assert_time
from topology.generators import leaf_spine


@pytest.mark.mininet
@pytest.mark.parametrize("enforcement", ["auto", "priorities"])
def test_flowing_traffic_is_taken_up_whole_and_completes_after_its_last_byte(emulate, enforcement):
    """One flow has sent all by then, one most, and one little. A transfer fails on a reset or a wrong byte."""
    bed = emulate(leaf_spine(leaves=2, spines=3, hosts=3, capacity_bps=10e6), enforcement=enforcement)
    flows = [Flow("h1", "h4", 100_000), Flow("h2", "h5", 1_000_000), Flow("h3", "h6", 3_000_000)]
    transfers = [bed.send([flow], register=False) for flow in flows]
    eventually(lambda: transfers[0].ends_within(0) and transfers[1].received_bytes[0] > 600_000)
    answers = [bed.client.submit_nowait(Coflow(transfer.flows)) for transfer in transfers]
    live = {answer.result()["id"]: transfer for answer, transfer in zip(answers, transfers, strict=True)}
    assert transfers[2].received_bytes[0] < 2_000_000

    def all_have_ended():
        for coflow_id, transfer in list(live.items()):
            has_arrived, status = None not in transfer.finish_s, bed.client.status(coflow_id)
            assert status["reason"] in (None, "other coflows come first"), status
            if status["state"] not in LIVE_STATES:
                assert (status["state"], has_arrived) == ("completed", True)
                after_s = time.monotonic() - transfer.started_s - live.pop(coflow_id).wait()
                print(f"{status['bytes']:,} bytes took {transfer.wait():.2f} s, and completed {after_s:.2f} s later")
                assert_time(after_s, below=8)
        return not live

    eventually(all_have_ended)
    assert [transfer.received_bytes[0] for transfer in transfers] == [flow.size_bytes for flow in flows]
    eventually(lambda: leftovers(bed) == (bed.queues() if enforcement == "priorities" else []))  # classes stay
