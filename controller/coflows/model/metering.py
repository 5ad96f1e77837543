"""The rate and the bucket of the meter that holds a flow to a limit."""

from controller.coflows import tuning

# A packet larger than the burst never passes, and on a fast link a virtual switch sees segments of 64 KiB.
_JUMBO_BYTES, _OFFLOADED_BYTES, _PACKET_S = 10_000, 70_000, 0.01


def meter_bps(limit_bps: float) -> float:
    return max(limit_bps * tuning.METER_SLACK, tuning.TRICKLE_BPS)


def burst_bits(limit_bps: float, line_bps: float) -> float:
    packet_bits = min(max(line_bps * _PACKET_S, _JUMBO_BYTES * 8), _OFFLOADED_BYTES * 8)
    return max(meter_bps(limit_bps) * tuning.BURST_S, packet_bits)
