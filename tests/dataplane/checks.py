import re
from collections import Counter
from itertools import pairwise

import pytest

from tests.testbed import eventually
from tests.timing import assert_time

PAYLOAD_SHARE = 1448 / 1514  # of a full TCP frame


def leftovers(bed):
    """The rules, meters and queues that belong to coflows."""
    rules = [rule for rule in bed.flows() if re.match("cookie=0xc0ba000[245]", rule)]
    return rules + [meter for meter in bed.meters() if "kbps" in meter] + bed.queues()


def await_completion(bed, transfer):
    """Wait for every byte and for the controller to notice. Returns the CCT and the status."""
    cct_s = transfer.wait(90)
    status = bed.client.wait(transfer.coflow["id"], 30)
    assert status["state"] == "completed", status
    return cct_s, status


def await_clean_switches(bed):
    eventually(lambda: not leftovers(bed))
    assert bed.client.health()["warnings"] == []


def assert_on_time(measured_s, planned_s, *, late_s=0.0):
    """It ended within a tenth of its plan, plus `late_s` for a delay that the test has a cause for."""
    print(f"planned {planned_s:.2f} s, measured {measured_s:.2f} s ({measured_s / planned_s:.2f})")
    assert_time(measured_s, above=0.9 * planned_s, below=1.1 * planned_s + late_s)


def assert_routed_as_planned(coflow, carried_bytes):
    """Each link between switches carried the flows that were planned on it, and no others."""
    planned_bytes = Counter()
    for flow in coflow["flows"]:
        planned_bytes.update(dict.fromkeys(pairwise(flow["path"]), flow["bytes"] / PAYLOAD_SHARE))
    smallest_bytes = min(flow["bytes"] for flow in coflow["flows"])
    wanted = {link: planned_bytes[link] for link in carried_bytes}
    # The margin is for ACKs and retransmissions. One flow astray is twice as much.
    assert carried_bytes == pytest.approx(wanted, abs=smallest_bytes / 2)
