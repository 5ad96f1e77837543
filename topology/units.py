"""Sizes, rates and durations, to and from the text that people write."""

import math
import re
from decimal import Decimal
from functools import lru_cache
from numbers import Integral, Real
from typing import Literal, NamedTuple

from topology.errors import InputError
from topology.text.numbers import both_readings, doubtful_mark, narrow, split_quantity
from topology.text.places import quoted

Measure = Literal["size", "rate"]

MAX_SIZE_BYTES = 10**15
MAX_RATE_BPS = 10**18
_MIN_RATE_BPS = 1e-9  # anything less is rounding dust, and would overflow a finish time

_PREFIXES = ("", "k", "M", "G", "T", "P")
_UNIT = re.compile(
    r"(?P<prefix>kilo|mega|giga|tera|peta|kibi|mebi|gibi|tebi|pebi|[kmgtp]i?)?[ -]?"
    r"(?P<base>bits?|bytes?|octets?|b|o)?"
    r"(?P<per_second>p?s|(?: ?/ ?| per |[_-]per[_-]|[_-])(?:s|sec|second)|(?<=[gb])e|(?<=g)ige?)?",
    re.IGNORECASE | re.ASCII,
)
_SIZE_HINT = 'give a size such as "10 GB"'
_RATE_HINT = 'give a rate such as "10 Gbps"'


class _Unit(NamedTuple):
    prefix: str  # as SI or IEC spells it
    multiple: int
    base: str  # as written, and empty if there is only a prefix
    bits: int | None  # in one of the base; None if the spelling does not say
    per_second: bool


def parse_size(value: object, place: str = "") -> int:
    """Bytes, from a plain number of them or from text with a unit.

    >>> parse_size("1.5 GB"), parse_size("8 Mbit"), parse_size("1 KiB"), parse_size(1e3)
    (1500000000, 1000000, 1024, 1000)
    """
    if type(value) is int and 0 <= value <= MAX_SIZE_BYTES:
        return value
    number, unit = _quantity(value, place, _SIZE_HINT)
    if unit is None:
        if number < 1000 and number != int(number):
            raise InputError(place, f"{quoted(value)} is not a whole number of bytes; {_SIZE_HINT}")
    elif unit.per_second:
        raise InputError(place, f"{quoted(value)} is a rate, not a size; {_SIZE_HINT}")
    else:
        bits = 8 if not unit.base and unit.prefix.endswith("i") else unit.bits  # Kubernetes writes 4Gi for 4 GiB
        if bits is None:
            raise _bits_or_bytes(value, place, f"{number:f} {unit.prefix}B", f"{number:f} {unit.prefix}bit")
        number = number * unit.multiple * bits / 8
    if number > MAX_SIZE_BYTES:
        raise InputError(place, f"{quoted(value)} is more than the largest size, {format_size(MAX_SIZE_BYTES)}")
    return max(round(number), 1) if number else 0


def parse_rate(value: object, place: str = "") -> float:
    """Bit/s, from a plain number of them or from text with a unit.

    >>> parse_rate("10G"), parse_rate("100 Mbit/s"), parse_rate("500 MB/s")
    (10000000000.0, 100000000.0, 4000000000.0)
    """
    if (type(value) is int or type(value) is float) and 1 <= value <= MAX_RATE_BPS:
        return float(value)
    number, unit = _quantity(value, place, _RATE_HINT)
    if unit is not None:
        bits = unit.bits if unit.base else 1  # a 10G link
        if bits is None:
            raise _bits_or_bytes(value, place, f"{number:f} {unit.prefix}B/s", f"{number:f} {unit.prefix}bit/s")
        if bits == 8 and not unit.per_second:
            raise InputError(place, f"{quoted(value)} is a size, not a rate; {_RATE_HINT}")
        number = number * unit.multiple * bits
    if number > MAX_RATE_BPS:
        raise InputError(place, f"{quoted(value)} is more than the largest rate, {MAX_RATE_BPS:.0e} bit/s")
    return float(number) if number >= _MIN_RATE_BPS else 0.0


def measure_of(text: str) -> Measure | None:
    """What the text is a unit of, if it is one, even one that is ambiguous."""
    unit = _unit(text)
    return None if unit is None else "rate" if unit.per_second else "size"


def format_size(size_bytes: float) -> str:
    """A size to four digits.

    >>> format_size(1_500_000), format_size(999_999_999), format_size(0)
    ('1.5 MB', '1 GB', '0 B')
    """
    return _with_prefix(size_bytes, "B")


def format_rate(rate_bps: float) -> str:
    """A rate to four digits.

    >>> format_rate(2.5e9)
    '2.5 Gbps'
    """
    return _with_prefix(rate_bps, "bps")


def format_duration(duration_s: float) -> str:
    """A duration to four digits, or to the second if it is long.

    >>> format_duration(0.0123456), format_duration(8), format_duration(86400.2)
    ('12.35 ms', '8 s', '86,400 s')
    """
    if 0 < duration_s < 0.99995:
        return f"{duration_s * 1e3:.4g} ms"
    return f"{duration_s:.4g} s" if duration_s < 1000 else f"{duration_s:,.0f} s"


def _with_prefix(amount: float, unit: str) -> str:
    power = 0
    while abs(amount) >= 999.95 and power < len(_PREFIXES) - 1:
        amount, power = amount / 1000, power + 1
    return f"{amount:.4g} {_PREFIXES[power]}{unit}"


def _quantity(value: object, place: str, hint: str) -> tuple[Decimal, _Unit | None]:
    number, unit = _from_text(narrow(value.strip()), place, hint) if isinstance(value, str) else (_decimal(value), None)
    if number is None:
        raise InputError(place, f"{quoted(value)} is not a number; {hint}")
    if not number.is_finite():
        raise InputError(place, f"{number} is not a finite number; {hint}")
    if number < 0:
        raise InputError(place, f"{quoted(value)} is negative; {hint}")
    return number, unit


def _decimal(value: object) -> Decimal | None:
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return None
    if isinstance(value, Integral):
        return Decimal(max(-1, min(int(value), MAX_RATE_BPS + 1)))  # converting a huge one takes quadratic time
    return value if isinstance(value, Decimal) else Decimal(float(value))


def _from_text(text: str, place: str, hint: str) -> tuple[Decimal | None, _Unit | None]:
    if text.lower().lstrip("+-.") in ("nan", "inf", "infinity"):
        return Decimal(math.nan if "nan" in text.lower() else math.inf), None
    quantity = split_quantity(text)
    if quantity is None:
        return None, None
    number, spelling = quantity
    unit = _unit(spelling)
    if spelling and unit is None:
        raise InputError(place, f"{quoted(text)} has an unknown unit, {quoted(spelling)}; {hint}")
    if doubtful_mark(text) == ",":
        if unit and unit.multiple > 1:
            raise InputError(place, both_readings(text))
        number *= 1000  # nobody counts thousandths of a byte
    return number, unit


@lru_cache(maxsize=256)
def _unit(spelling: str) -> _Unit | None:
    match = _UNIT.fullmatch(" ".join(spelling.split()))
    if not match or not (match["prefix"] or match["base"]):
        return None
    written, base, per_second = match.groups("")
    if not base and per_second.lower() in ("s", "ps"):  # "ms" is a time
        return None
    power = "kmgtp".index(written[0].lower()) + 1 if written else 0
    if written.lower().endswith("i"):
        prefix, multiple = f"{_PREFIXES[power].upper()}i", 1024**power
    else:
        prefix, multiple = _PREFIXES[power], 1000**power
    return _Unit(prefix, multiple, base, _bits_in(written, base, per_second), bool(per_second))


def _bits_in(prefix: str, base: str, per_second: str) -> int | None:
    if base.lower() not in ("b", ""):
        return 1 if base.lower().startswith("bit") else 8
    if per_second.lower() in ("ps", "e"):  # gbps, GBPS and GbE are bits; only a deliberate GBps is bytes
        return 8 if (base, per_second) == ("B", "ps") else 1
    if base == "B":
        return 8
    return 1 if base and prefix[:1].isupper() else None  # in "gb", the case says nothing


def _bits_or_bytes(value: object, place: str, as_bytes: str, as_bits: str) -> InputError:
    return InputError(
        place, f'{quoted(value)} could be bits or bytes; write "{as_bytes}" for bytes or "{as_bits}" for bits'
    )
