"""Randomness that is the same on every machine and thread."""

from corba.scheduling.kernels.launching import subroutine


@subroutine
def mix(key: int) -> int:
    """A 64-bit hash: multiplying carries each bit upwards, and shifting brings it down again."""
    key = (key ^ (key >> 31)) * 0x2545F4914F6CDD1D + 1
    key = (key ^ (key >> 29)) * 0x2545F4914F6CDD1D
    return key ^ (key >> 32)
