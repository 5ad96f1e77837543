"""The terms on which a coflow is sent: its weight, its deadline, and the coflows that it comes after."""

import math
import re
from decimal import Decimal
from numbers import Real

from topology.errors import InputError
from topology.limits import MAX_NAME_LENGTH, check_limit
from topology.text.names import parse_simple_name
from topology.text.numbers import both_readings, doubtful_mark, split_quantity
from topology.text.places import quoted

MIN_WEIGHT, MAX_WEIGHT = 1e-6, 1e6
MAX_DEADLINE_S = 1e9
MAX_AFTER = 1_000

_SPELLINGS = {
    "0.000000001": "ns nsec nanosecond nanoseconds",
    "0.000001": "us usec \u00b5s \u03bcs microsecond microseconds",
    "0.001": "ms msec millisecond milliseconds",
    "1": "s sec secs second seconds",
    "60": "min mins minute minutes",
    "3600": "h hr hrs hour hours",
    "86400": "d day days",
}
_UNITS_S = {"": Decimal(1)} | {unit: Decimal(each) for each, units in _SPELLINGS.items() for unit in units.split()}
_TIME_HINT = 'give seconds, or a time such as "500 ms" or "2 min"'


def parse_weight(value: object) -> float:
    """How much a coflow's time counts in the mean.

    >>> parse_weight(3), parse_weight("0,5")
    (3.0, 0.5)
    """
    weight = _number(value, {"": Decimal(1)})
    if not MIN_WEIGHT <= weight <= MAX_WEIGHT:
        raise InputError("", f"{quoted(value)} is not a weight; give a number from {MIN_WEIGHT:f} to {MAX_WEIGHT:.0f}")
    return weight


def parse_deadline_s(value: object) -> float:
    """How long after its arrival a coflow must end.

    >>> parse_deadline_s(30), parse_deadline_s("500 ms"), parse_deadline_s("2 min")
    (30.0, 0.5, 120.0)
    """
    deadline_s = parse_time_s(value)
    if deadline_s == 0:
        raise InputError("", f"{quoted(value)} leaves no time; give more than 0 s, or leave it out for no deadline")
    if deadline_s > MAX_DEADLINE_S:
        cause = f"is more than {MAX_DEADLINE_S:.0f} s; a deadline counts from the coflow's arrival, and is not a date"
        raise InputError("", f"{quoted(value)} {cause}")
    return deadline_s


def parse_time_s(value: object) -> float:
    """Seconds from 0 up, from a plain number of them or from text with a unit."""
    time_s = _number(value, _UNITS_S)
    if not 0 <= time_s < math.inf:
        raise InputError("", f"{quoted(value)} is {'negative' if time_s < 0 else 'not a time'}; {_TIME_HINT}")
    return time_s


def is_time_unit(word: str) -> bool:
    return bool(word) and word.lower() in _UNITS_S


def parse_after(value: object) -> tuple[str, ...]:
    """The ids of the coflows that must complete first, each once, from a list or from one text.

    >>> parse_after(["map", 7]), parse_after("a, b; c a")
    (('map', '7'), ('a', 'b', 'c'))
    """
    if isinstance(value, str):
        check_limit(len(value), MAX_AFTER * (MAX_NAME_LENGTH + 2), "characters")
        value = re.findall(r"[^\s,;]+", value)
    ids = value if isinstance(value, list | tuple) else [value]
    check_limit(len(ids), MAX_AFTER, "coflows to come after")
    return tuple(dict.fromkeys(str(parse_simple_name(each)) for each in ids))


def _number(value: object, units: dict[str, Decimal]) -> float:
    """NaN unless it is a number, or the text of one in one of the units."""
    if isinstance(value, str):
        if doubtful_mark(text := value.strip()) == ",":
            raise InputError("", both_readings(text))
        number, unit = split_quantity(text) or (Decimal("NaN"), "")
        return float(number * units.get(unit.lower(), Decimal("NaN")))
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.inf
