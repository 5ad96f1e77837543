"""Every kind of coflow among random faults. The whole state is checked after every step of the loop."""

import random
import re
from collections import Counter
from itertools import count, pairwise

import pytest

from controller.api.service import RefusalError
from controller.coflows import tuning
from corba.scheduling.policy import POLICIES
from tests.controller.rig import Rig, flow

KINDS = {"plain": 5, "deadline": 2, "after": 2, "repeats": 1, "unknown": 1, "wide": 1}


class Storm:
    def __init__(self, rig, rng, wide_flows):
        self.rig, self.rng, self.wide_flows = rig, rng, wide_flows
        self.coflows, self.cancelled, self.cut, self.kinds, self.ports = [], set(), [], Counter(), count(1)

    def live(self):
        return [coflow for coflow in self.coflows if coflow["id"] in self.rig.core.coflows.ledger.live]

    def arrive(self):
        """Each kind comes once, and then they come by their weights."""
        rng, terms = self.rng, {}
        kind = next((each for each in KINDS if not self.kinds[each]), rng.choices(*zip(*KINDS.items(), strict=True))[0])
        width = self.wide_flows if kind == "wide" else rng.randint(1, 8)
        sizes = [rng.randint(10**4, 10**9 // max(width, 5)) for _ in range(width)]
        flows = [flow(*rng.sample(range(1, 33), 2), size, dst_port=next(self.ports)) for size in sizes]
        if kind == "unknown":
            flows = [each | {"size": "unknown"} for each in flows]
        if kind == "deadline":
            terms = {"deadline_s": rng.uniform(1, 12)}
        if kind == "after" and (earlier := [each["id"] for each in self.live() if not each["repeats"]]):
            terms = {"after": rng.sample(earlier, min(len(earlier), 2))} | rng.choice([{}, {"deadline_s": 60}])
        try:
            coflow = self.rig.register(*flows, repeats=kind == "repeats", weight=rng.choice([1, 1, 4]), **terms)
        except RefusalError as refused:
            assert refused.status in (400, 422, 503)
            return
        for sent, size in zip(coflow["flows"], sizes, strict=True):
            sent["bytes"] = size
        self.coflows.append(coflow)
        self.kinds[kind] += 1

    def toggle_link(self):
        if len(self.cut) < 3:
            self.cut.append(self.rng.choice([end for end in self.rig.fakes.trunks if end not in self.cut]))
        self.rig.fakes.set_link(self.cut[-1], False)
        if self.rng.random() < 0.5:
            self.rig.fakes.set_link(self.cut.pop(0), True)

    def restart_switch(self):
        switch = self.rng.choice(list(self.rig.fakes.switches.values()))
        self.rig.cables[switch].close()
        switch.wipe()
        self.rig.connect(switch)

    def delete_rules(self):
        self.rng.choice(list(self.rig.fakes.switches.values())).delete_rules(lambda _: self.rng.random() < 0.3)

    def end(self):
        if live := self.live():
            self.coflows.remove(chosen := self.rng.choice(live))
            if self.rig.end(chosen, self.rng.choice(["cancelled", "completed"]))["state"] == "cancelled":
                self.cancelled.add(chosen["id"])

    def send(self, seconds):
        for coflow in self.live():
            if coflow["repeats"] and all(sent.get("arrived") == sent["bytes"] for sent in coflow["flows"]):
                for sent in coflow["flows"]:
                    sent["arrived"] = 0
        self.rig.send(self.live(), seconds)
        self.check_links()

    def check_links(self):
        """Only a wide coflow's slices may leave a link overbooked, and they are soon over."""
        rig = self.rig
        for _ in range(40):
            if not rig.core.coflows.scheduler.is_busy:
                break
            rig.run(0.025)
        rig.assert_desired_follows_from_the_ledger()
        load_bps = Counter()
        for coflow in self.live():
            progress = rig.core.coflows.ledger.live[coflow["id"]].progress
            for sent, own in zip(rig.status(coflow)["flows"], progress.flows, strict=True):
                load_bps.update(dict.fromkeys(pairwise(sent["path"]), sent["rate_bps"] * own.needs_bandwidth))
        assert max(load_bps.values(), default=0) <= 0.97e9 * (1 + 1e-6)


CASES = [(seed, policy, is_crowd, "auto") for seed, policy in enumerate(POLICIES) for is_crowd in (False, True)]
CASES += [(seed, policy, seed % 2 == 0, "priorities") for seed, policy in enumerate(POLICIES)]


@pytest.mark.parametrize(("seed", "policy", "is_crowd", "enforcement"), CASES)
def test_no_fault_overfills_a_link_loses_a_coflow_or_leaves_a_rule(
    tmp_path, caplog, monkeypatch, seed, policy, is_crowd, enforcement
):
    """Lower thresholds make a few coflows a crowd, and a few dozen flows wide."""
    few_flows = 16 if is_crowd else 64
    for name, value in {"FEW_COFLOWS": 1 if is_crowd else 32, "FEW_FLOWS": few_flows, "SLICE_FLOWS": 16}.items():
        monkeypatch.setattr(tuning, name, value)
    queues = {"ovsdb": ("unix:db",), "prepare": Rig.allow_queues} if (seed + is_crowd) % 2 else {}
    rig = Rig(database=tmp_path / "db", policy=policy, enforcement=enforcement, **queues)
    rng = random.Random(2 * seed + is_crowd)
    rig.solve_s, rig.after_each_step = 0.025, lambda: rig.core.coflows.scheduler.check()
    storm = Storm(rig, rng, few_flows + 5)
    events = {storm.arrive: 10, storm.toggle_link: 3, storm.restart_switch: 2, storm.delete_rules: 1, storm.end: 1}
    for event in rng.choices([*events, rig.restart], [*events.values(), 0.5], k=40):
        event()
        for _ in range(rng.randint(1, 5)):
            storm.send(0.1)
    assert storm.kinds.keys() == KINDS.keys()
    for end in storm.cut:
        rig.fakes.set_link(end, True)
    for coflow in storm.live():
        if coflow["repeats"]:
            rig.end(coflow, "completed")
    for _ in range(100):
        if not storm.live():
            break
        storm.send(1)
    rig.run(11)
    for status in map(rig.status, storm.coflows):
        is_doomed = not storm.cancelled.isdisjoint(status["after"])
        assert status["state"] == ("failed" if is_doomed else "completed"), status["reason"]
        reason = status["reason"]
        assert (
            is_doomed or status["deadline_state"] == "missed" or not reason or re.search("presumed|not known", reason)
        )
        storm.cancelled |= {status["id"]} if is_doomed else set()
    assert rig.coflow_entries() == []
    assert (rig.health()["links"], rig.health()["settled"]) == (64, True)
    rig.assert_switches_hold_what_is_desired()
    assert not [record.message for record in caplog.records if record.levelname == "ERROR"]
