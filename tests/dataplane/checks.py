import re

from tests.testbed import eventually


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
