"""An agent finds jobs by their variable: real processes, and real sockets on loopback."""

import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress

import pytest

from corba.agent.counting import Counter
from corba.agent.jobs import Jobs
from corba.agent.protocol import Job, Match
from corba.agent.reporting import Reporter
from corba.agent.streams import Sending, Streams
from corba.linux.sock_diag import SockDiag

pytestmark = [pytest.mark.skipif(not hasattr(socket, "AF_NETLINK"), reason="needs Linux"), pytest.mark.process]

SRC, DST = "127.0.0.4", "127.0.0.5"
PRELUDE = f"""
import os, socket, subprocess, sys, time
def dial(family=socket.AF_INET):
    prefix, sock = "::ffff:" * (family == socket.AF_INET6), socket.socket(family)
    sock.bind((prefix + "{SRC}", 0))
    sock.connect((prefix + "{DST}", int(sys.argv[1])))
    return sock
"""


class Host:
    """It plays the controller too, which takes every sighting."""

    def __init__(self, stack):
        self._stack, self._listener = stack, stack.enter_context(socket.create_server((DST, 0)))
        self.port, self.owners, diag = self._listener.getsockname()[1], {}, SockDiag()
        self.variable = f"JOB_{self.port}"  # so that tests which run at once do not see each other's
        self.counter, self.jobs = Counter(SRC, diag), Jobs("lo", [self.variable, f"OTHER_{self.port}"], diag)
        self.turn()
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=drain, args=[self._listener.accept()[0]], daemon=True).start()

    def run(self, code, name=None, variable=None, **options):
        env = os.environ | ({variable or self.variable: name} if name else {})
        command = [sys.executable, "-c", f"{PRELUDE}\n{code}\ninput()", str(self.port)]
        process = subprocess.Popen(command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **options)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def turn(self):
        wants_reading = self.jobs.look(now_s := time.monotonic())
        self.counter.show(self.jobs.count if self.jobs.are_present else None)
        if wants_reading:
            self.counter.read(now_s)
        for seen in self.jobs.streams.take_sightings(now_s):
            self.owners[key := len(self.owners)] = job = Job(seen["name"], seen["uid"])
            self.jobs.streams.bind(key, job, Match(seen["dst"], "tcp", seen["src_port"], seen["dst_port"]), now_s)

    def credited(self):
        totals = dict.fromkeys((job.name for job in self.owners.values()), 0)
        for key, tally in self.jobs.streams.tallies.items():
            totals[self.owners[key].name] += tally.acked_bytes
        return totals

    def until(self, condition):
        deadline_s = time.monotonic() + 20
        while not condition():
            assert time.monotonic() < deadline_s, (self.credited(), self.jobs.seen)
            time.sleep(0.02)
            self.turn()

    def start(self, *processes, connections):
        """Let them go on once they have been seen, since on loopback a whole burst fits between two readings."""
        self.until(lambda: sum(job["connections"] for job in self.jobs.seen) >= connections)
        for process in processes:
            os.write(process.stdin.fileno(), b"\n")


def drain(sock):
    with sock, suppress(OSError):
        while sock.recv(1 << 20):
            pass


@pytest.fixture
def host():
    with ExitStack() as stack:
        yield Host(stack)


def test_each_job_gets_its_own_bytes_by_whatever_connection_and_a_process_without_the_variable_none(host):
    sends = "input(); sock.sendall(bytes({}))".format
    accepts = f"server = socket.create_server(('{SRC}', 0)); print(server.getsockname()[1], flush=True)\n"
    processes = [
        host.run(f"sock = dial(); {sends(5_000_000)}"),
        host.run(f"sock = dial(); {sends(1_000_000)}", "dialled"),
        host.run(f"sock = dial(socket.AF_INET6); {sends(2_000_000)}", "mapped", f"OTHER_{host.port}"),
        host.run(f"if os.fork(): os.wait()\nsock = dial(); {sends(300_000)}", "child"),
        host.run(f"sock = dial(); {sends(500)}", "talk"),
        server := host.run(f"{accepts}sock = server.accept()[0]; {sends(400_000)}", "accepted"),
    ]
    client = socket.create_connection((SRC, int(server.stdout.readline())), source_address=(DST, 0))
    threading.Thread(target=drain, args=[client], daemon=True).start()
    host.start(*processes, connections=5)
    wanted = {"dialled": 1_000_000, "mapped": 2_000_000, "child": 300_000, "accepted": 400_000}
    host.until(lambda: host.credited() == wanted)
    assert {job.uid for job in host.owners.values()} == {os.getuid()}


@pytest.mark.parametrize("has_stranger", [False, True])
def test_short_connections_count_unless_another_process_uses_the_same_server(host, has_stranger):
    short = "for _ in range(2000):\n with dial() as sock: sock.sendall(bytes(2000)); sock.shutdown(1); sock.recv(1)"
    if has_stranger:
        stranger = host.run(f"kept = dial(); print(flush=True); input(); kept.close()\n{short}\nprint(flush=True)")
        stranger.stdout.readline()
        host.start(host.run("kept = dial(); input(); kept.sendall(bytes(50_000))", "job"), stranger, connections=1)
        host.run("", "job")  # a new process is no reason to forget the stranger
        os.set_blocking(stranger.stdout.fileno(), False)
        host.until(stranger.stdout.readline)
        host.turn()
        assert host.credited() == {"job": 50_000}
    else:
        host.start(host.run(f"kept = dial(); input()\n{short}", "job"), connections=1)
        host.until(lambda: host.credited().get("job", 0) >= 0.97 * 4_000_000)
        assert host.credited()["job"] <= 4_000_000 and len(host.owners) <= 8


def test_a_registered_flow_keeps_its_connection(host):
    host.counter.change({99: (Match(DST, "tcp", None, host.port), True)}, (), time.monotonic())
    host.start(host.run("sock = dial(); input(); sock.sendall(bytes(100_000))", "job"), connections=1)
    host.until(lambda: host.counter.tallies[99].acked_bytes == 100_000)
    assert host.credited() == {}


def test_a_job_is_seen_with_what_it_uses_and_its_name_stays_text(host):
    host.run("sock = socket.socket(type=socket.SOCK_DGRAM)", "a\x1b[2J" + "é" * 500)
    host.until(lambda: host.jobs.seen and host.jobs.seen[0]["other_means"])
    [seen] = host.jobs.seen
    assert (seen["processes"], seen["connections"], seen["other_means"]) == (1, 0, ["UDP"])
    assert seen["name"].startswith("a\\x1b[2Jéé") and len(seen["name"].encode()) <= 64


JOB = Job("sort", 7)


def sending(port, new_bytes, backlog_bytes=0):
    return Sending(JOB, Match(DST, "tcp", port, 80), new_bytes, backlog_bytes, is_open=True)


def test_a_lasting_connection_has_a_class_at_once_and_each_burst_is_counted_from_its_own_start():
    streams, match = Streams(), sending(1, 0).match
    streams.take([sending(1, 30_000, 60_000), sending(2, 800, 800)], 1.0)
    assert streams.marks({}, 27, 1.0) == {match: 27}
    assert [(each["src_port"], each["bytes"]) for each in streams.take_sightings(1.0)] == [(1, 90_000)]
    streams.bind(5, JOB, match, 1.0)
    assert streams.marks({5: 11}, 27, 1.0) == {match: 11}
    streams.take([sending(1, 60_000)], 1.1)
    streams.take([sending(1, 200, 200)], 1.6)  # a heartbeat does not prolong it
    assert (streams.tallies[5].backlog_bytes, streams.tallies[5].moved_s) == (0, 1.1)
    streams.take([sending(1, 0, 50_000)], 1.65)  # but data that cannot leave does
    assert streams.tallies[5].backlog_bytes == 50_000
    streams.take([sending(1, 0)], 1.7)
    streams.release(5, 1.7)
    assert (streams.marks({}, 27, 1.7), streams.is_busy) == ({}, False)
    streams.take([sending(1, 20_000, 20_000)], 9.0)
    assert [each["bytes"] for each in streams.take_sightings(9.0)] == [40_000]
    assert streams.marks({}, 27, 9.0) == {match: 11}


def test_a_job_of_endless_connections_has_few_flows_and_all_its_bytes_and_marks():
    streams, ids = Streams(), iter(range(10**6))
    for number in range(2000):
        now_s, ports = number / 10, range(3 * number + 1, 3 * number + 4)
        streams.take([sending(port, 50_000, 1000) for port in ports], now_s)
        for seen in streams.take_sightings(now_s):
            streams.bind(next(ids), JOB, sending(seen["src_port"], 0).match, now_s)
        assert {match.src_port for match in streams.marks(dict.fromkeys(streams.tallies, 11), 27, now_s)} == set(ports)
    assert len(streams.tallies) == 8
    assert sum(tally.acked_bytes for tally in streams.tallies.values()) == 6000 * 50_000


def test_what_any_controller_was_told_is_not_carried_into_the_next_coflow():
    streams = Streams()
    streams.take([sending(1, 30_000, 60_000)], 1.0)
    streams.bind(5, JOB, sending(1, 0).match, 1.0)
    (reporter := Reporter()).note(streams.tallies, 1.0)
    reporter.take(streams.tallies, 1.0)
    streams.take([sending(1, 20_000, 1000)], 1.1)
    streams.release(5, 1.1)
    assert [each["bytes"] for each in streams.take_sightings(1.1)] == [21_000]


def test_where_readings_are_far_apart_only_a_reading_shows_that_a_stream_has_stopped():
    streams, backlogs = Streams(), []
    streams.bind(5, JOB, sending(1, 0).match, 1.0)
    for now_s, new_bytes in (1.5, 10**6), (2.0, 10**6), (2.5, 0):
        streams.take([sending(1, new_bytes)], now_s)
        backlogs.append(streams.tallies[5].backlog_bytes)
    assert backlogs == [1, 1, 0]
