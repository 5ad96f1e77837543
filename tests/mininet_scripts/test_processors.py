import time

import pytest

from mininet_scripts.processors import watching_processors


@pytest.mark.parametrize(("used", "words"), [(0.5, []), (1.0, ["Open vSwitch's core was full 100% of the time"])])
def test_only_a_core_that_is_full_is_warned_of(monkeypatch, used, words):
    readings = []

    def used_s(pids):
        readings.append(time.monotonic())
        return {part: readings[-1] * (used if "vSwitch" in part else 0.1) for part in pids}

    monkeypatch.setattr("mininet_scripts.processors._used_s", used_s)
    warnings = []
    with watching_processors(1, warnings.append):
        while len(readings) < 4:
            time.sleep(0.05)
    assert [warning.split(": ")[1].split(";")[0] for warning in warnings] == words
