import time

import pytest

from mininet_scripts.processors import watching_processors


@pytest.mark.parametrize(
    ("used", "waiting_bytes", "words"),
    [(0.5, 200_000, []), (1.0, 5000, []), (1.0, 200_000, ["Open vSwitch's core was full 100% of the time"])],
)
def test_only_a_core_that_is_full_and_falls_behind_is_warned_of(monkeypatch, used, waiting_bytes, words):
    readings = []

    def used_s(pids):
        readings.append(time.monotonic())
        return {part: readings[-1] * (used if "vSwitch" in part else 0.1) for part in pids}

    monkeypatch.setattr("mininet_scripts.processors._used_s", used_s)
    monkeypatch.setattr("mininet_scripts.processors._most_waiting_bytes", lambda: waiting_bytes)
    warnings = []
    with watching_processors(1, warnings.append):
        while len(readings) < 4:
            time.sleep(0.05)
    assert [warning.split(": ")[1].split(";")[0] for warning in warnings] == words
