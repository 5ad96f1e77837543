"""The controller's core and fake switches in one thread, on a clock that the test turns."""

from bisect import insort
from collections import deque
from functools import partial
from operator import attrgetter, itemgetter

from controller.api.gateway import Gateway
from controller.coflows.enforcement.queues import queues_for
from controller.coflows.enforcement.rules import entries_for
from controller.coflows.ledger.store import Store
from controller.coflows.registration.admission import draft
from controller.config import Config
from controller.core import TICK_S, Core
from controller.openflow.backend import PROTOCOL, ofp, parser
from controller.openflow.entries import GroupId, Match, MeterId, Role, split_cookie
from controller.ports.messages import FactsLearned, PortFacts, QueuesApplied
from corba.reading import read_coflow
from tests.controller.fake_network import FakeNetwork
from topology.generators import fat_tree


def flow(src, dst, size=10**8, **more):
    return {"src": f"10.0.0.{src}", "dst": f"10.0.0.{dst}", "size": size, **more}


class Cable:
    """A switch's connection. While `stalled`, the switch reads nothing."""

    peer = "a fake"

    def __init__(self, rig, switch):
        self.rig, self.switch, self.open, self.stalled = rig, switch, True, False
        switch.connect(self._hear)
        rig.post(rig.core.fabric.fleet.connect, switch.dpid, self)

    def send(self, data):
        if self.open and not self.stalled:
            self.rig.post(lambda _now_s: self.open and self.switch.take_bytes(data))
        return not self.stalled

    def close(self):
        if self.open:
            self.open = False
            self.rig.post(self.rig.core.fabric.fleet.disconnect, self)

    def _hear(self, data):
        if self.open and data[1] != ofp.OFPT_HELLO:
            message = parser.msg_parser(PROTOCOL, data[0], data[1], len(data), int.from_bytes(data[4:8]), data)
            self.rig.post(self.rig.core.fabric.fleet.receive, self, message)


class Writer:
    """The database's thread. While it `is_stuck`, nothing is written."""

    def __init__(self, rig):
        self.rig, self.is_stuck, self._waiting = rig, False, []

    def submit(self, function, argument, on_result):
        self._waiting.append(lambda: self.rig.post(on_result, function(argument)))
        self.run()

    def run(self):
        while self._waiting and not self.is_stuck:
            self._waiting.pop(0)()


def routed_flows(job):
    """How many flows a job of the solver is to find routes for."""
    demands = job.claims.demands
    return int(demands.by_flow(~demands.is_routed).sum())


def _raise(error, *_):
    raise error


class Rig:
    """It also plays the solver, which takes `solve_s` or `solve_s(job)`, and the port keeper, which reports `facts`."""

    hides_faults = False  # as the real loop does, which reports an exception and goes on

    def __init__(self, network=None, database=":memory:", prepare=None, network_file=None, **options):
        self.fakes = FakeNetwork(network or fat_tree(4, 2, 1e9))
        self.config = Config(database=str(database), network=network_file, **{"algorithm": "corba-fast"} | options)
        self.now_s, self.solve_s, self.jobs = 1000.0, 0.0, []
        self.facts, self.queues, self.failed_queues = self.shaped, {}, {}
        self.after_each_event = self.after_each_step = self.each_tick = lambda: None
        self.cables, self.store, self.tickers = {}, None, []
        if prepare:
            prepare(self)
        self.restart()

    def kill(self):
        """The controller dies without a word."""
        for cable in self.cables.values():
            cable.open = False
        if self.store:
            self.store.close()

    def restart(self, *, connect=True):
        """Start a controller in place of any earlier one."""
        self.kill()
        self._calls, self._solving = deque(), []
        self.store = Store(self.config.database, self.config.history)
        self.writer = Writer(self)
        self.core = core = Core(self.config, self.store, self.writer, self, (self, self), self.now_s)
        parts = core.fabric, core.coflows, self.store, core.metrics, core.faults
        self.api = Gateway(self.config, *parts, lambda call: call(self.now_s), self._wait)
        if not self.hides_faults:
            core.report = _raise
        if connect:
            for switch in () if self.config.network else self.fakes.switches.values():
                self.connect(switch)
            self.run(1.5)

    def allow_queues(self):
        self.facts = lambda port: self.shaped(port, no_queues=None)

    def shaped(self, port, **more):
        """The facts of a port that tc shapes to its link's rate, as in Mininet."""
        switch = next(switch for switch in self.fakes.switches.values() if switch.dpid == port.dpid)
        return PortFacts(tc_bps=switch.speed_bps.get(port.number), **more)

    def connect(self, switch):
        self.cables[switch] = Cable(self, switch)

    def post(self, function, *arguments):
        self._calls.append(partial(function, *arguments))

    def submit(self, function, argument, on_result):
        self.jobs.append(argument)
        solve_s = self.solve_s(argument) if callable(self.solve_s) else self.solve_s
        insort(self._solving, (self.now_s + solve_s, partial(on_result, function(argument))), key=itemgetter(0))

    prepare = submit

    def watch(self, ports):
        self.post(self.core.take_report, FactsLearned({port: self.facts(port) for port in ports}))

    def want(self, revision, queues):
        self.queues = queues
        self.post(self.core.take_report, QueuesApplied(revision, self.failed_queues))

    def pass_time(self, seconds):
        """Turn the clock, while the controller does nothing."""
        self.now_s += seconds
        for switch in self.fakes.switches.values():
            switch.set_clock(self.now_s)

    def run(self, seconds, each_tick=None):
        for _ in range(round(seconds / TICK_S)):
            self.pass_time(TICK_S)
            for tick in each_tick or self.each_tick, *self.tickers:
                tick()
            self.writer.run()
            self._step()
            while self._calls or (self._solving and self._solving[0][0] <= self.now_s):
                self.take_events()
                if self._solving and self._solving[0][0] <= self.now_s:
                    self._solving.pop(0)[1](self.now_s)
                self._step()

    def _step(self):
        self.core.step(self.now_s)
        self.after_each_step()

    def take_events(self):
        """Those that are waiting, and none that they cause."""
        for _ in range(len(self._calls)):
            self.core.call(self._calls.popleft(), self.now_s)
            self.after_each_event()

    def send(self, coflows, seconds, segment_bytes=None):
        """Send these coflows' flows for a while, as fast as their meters allow, noting each one's `arrived` bytes."""
        for _ in range(round(seconds * 10)):
            for coflow in coflows:
                for sent in coflow["flows"]:
                    if left := sent["bytes"] - sent.setdefault("arrived", 0):
                        sent["arrived"] += self.fakes.transfer(sent, min(left, 12_000_000), 0.1, segment_bytes)[0]
            self.run(0.1)

    def _wait(self, future, _timeout_s=None):
        deadline_s = self.now_s + 60
        while not future.done():
            assert self.now_s < deadline_s, "no answer"
            self.run(TICK_S)

    def ask(self, *flows, key=None, **terms):
        """Start a registration, without waiting for its `answer`."""
        record = draft(read_coflow({"flows": list(flows), **terms}), self.config.algorithm, key)
        return self.core.coflows.admission.receive(record, True, self.now_s, key and self.store.find_by_key(key))

    def answer(self, future):
        self._wait(future)
        return self.api.coflow(future.result().id)

    def save_counters(self):
        backlog = self.core.coflows.ledger.backlog
        backlog.keep_counters()
        backlog.save(self.now_s)

    def register(self, *flows, key=None, installs=True, **terms):
        coflow = read_coflow({"flows": list(flows), **terms})
        return self.api.register(coflow, None, key) if installs else self.api.plan(coflow, None)

    def status(self, coflow):
        return self.api.coflow(coflow["id"])

    def end(self, coflow, state):
        return {"completed": self.api.complete, "cancelled": self.api.cancel}[state](coflow["id"])

    def health(self):
        return self.api.health()

    def fault(self):
        """Why the controller is degraded."""
        health = self.health()
        assert health["status"] == "degraded"
        return health["warnings"][0]

    def topology(self):
        return self.api.topology()

    def path(self, sent):
        """The ends by which a flow's packets leave switches, or None if they are lost."""
        arrived, path = self.fakes.transfer(sent, 1)
        return path if arrived else None

    def meter_of(self, sent):
        """The rate in bit/s and the burst in bits of the meter that a flow's first switch holds for it."""
        src, dst = (self.fakes.hosts[sent[end]] for end in ("src", "dst"))
        ends = {"src": int.from_bytes(src.address), "dst": int.from_bytes(dst.address)}
        [number] = (rule.meter for rule in src.switch.rules.values() if rule.fields.items() >= ends.items())
        return tuple(1000 * kilobits for kilobits in src.switch.meters[number][1:])

    def coflow_entries(self):
        """The rules and meters that switches hold for coflows."""
        switches = self.fakes.switches.values()
        rules = [rule for s in switches for rule in s.rules.values() if rule.cookie >> 48 == 0xC0BA]
        meters = [meter for s in switches for meter in s.meters.values() if meter[0] & 1]
        return [rule for rule in rules if split_cookie(rule.cookie)[0] >= Role.TRANSIT] + meters

    def assert_desired_follows_from_the_ledger(self):
        """The entries and queues that have been kept up change by change equal those worked out afresh."""
        coflows = self.core.coflows
        fresh = [entries_for(*pair, coflows.methods) for pair in coflows.ledger.flows()]
        kept = {
            (dpid, key): entry
            for dpid, desired in self.core.reconciler.desired.items()
            for key, entry in desired.items()
            if (key.flow if isinstance(key, Match) else isinstance(key, MeterId) and not entry.in_packets)
        }
        assert kept == {place: entry for entries in fresh for place, entry in entries.items()}
        open_flows = {flow.serial for record in coflows.ledger.live.values() for flow in record.open_flows()}
        assert {flow.serial for record, flow in coflows.ledger.flows() if record.phase.is_live} == open_flows
        if not coflows.scheduler.is_taking_over:
            coflows.queues.publish(self.now_s, is_awaited=True)  # so that it holds nothing back
            live = (pair for pair in coflows.ledger.flows() if pair[0].phase.is_live)
            wanted = {
                place: queue for pair in live for place, queue in queues_for(*pair, self.core.fabric.view).items()
            }
            told = {(port, number): q for port, queues in self.queues.items() for number, q in queues.queues.items()}
            told = {place: queue for place, queue in told.items() if not queue.is_class}
            assert told.items() <= wanted.items()
            ports = {direction.port for direction in self.core.fabric.view.channel_of}
            assert told.keys() >= {place for place in wanted if place[0] in ports}

    def assert_switches_hold_what_is_desired(self):
        for switch in self.fakes.switches.values():
            desired = self.core.reconciler.desired[switch.dpid]
            rules = [
                (
                    key.table,
                    int(key.priority),
                    key.in_port,
                    *rule[:5],
                    [name.removeprefix("ip_") for name, _ in rule.sets],
                    *rule[6:],
                )
                for key, rule in desired.items()
                if isinstance(key, Match)
            ]
            does = attrgetter("cookie", "output", "group", "meter", "queue")
            also = attrgetter("is_copied", "resubmit")
            held = [
                (r.table, r.priority, r.fields.get("in_port"), *does(r), list(r.sets), *also(r), bool(r.timeout_s))
                for r in switch.rules.values()
            ]
            assert sorted(held, key=repr) == sorted(rules, key=repr)
            meters = {key.number: meter[:2] for key, meter in desired.items() if isinstance(key, MeterId)}
            assert {number: meter[1:] for number, meter in switch.meters.items()} == meters
            groups = {key.number: list(group.ports) for key, group in desired.items() if isinstance(key, GroupId)}
            assert {number: group[0] for number, group in switch.groups.items()} == groups
