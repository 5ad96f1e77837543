"""Numbers as people write them: with grouped digits, and a decimal point or comma."""

import re
from decimal import Decimal
from numbers import Integral

_SPACERS = " \u00a0\u202f\u2009'\u2019_"
_QUANTITY = re.compile(rf"([+\-\u2212]?)([.,]?\d(?:[.,{_SPACERS}]?\d)*\.?)([eE][+-]?\d{{1,4}})?\s*(\D*)")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:(\D)\d{3}(?:\1\d{3})*|(?:,\d\d)+,\d{3})")  # the second form is India's
_EITHER_WAY = re.compile(r"\+?[1-9]\d{0,2}([.,])\d{3}(?:\s*[^\d.,\s]\D*)?")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,30}")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_MAX_LENGTH = 100
_MAX_BITS = 128


def narrow(text: str) -> str:
    """Text with ASCII for the full-width forms that East Asian keyboards type. NFKC would also turn 10² into 102."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def integer_or_text(text: str) -> int | str:
    """The integer that the text spells, unless that would lose something, such as a leading zero."""
    return int(text) if _INTEGER.fullmatch(text) else text


def whole_number(value: object) -> int | None:
    """A number of any type that has no fraction, as an int; else None."""
    if type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool)):
        return int(value) if int(value).bit_length() <= _MAX_BITS else None
    return whole_number(int(value)) if isinstance(value, float) and value.is_integer() else None


def split_quantity(text: str) -> tuple[Decimal, str] | None:
    """The number that the text starts with and what follows it, or None. A lone comma or point is a decimal mark.

    >>> split_quantity("1.234,5 MB"), split_quantity("1 000"), split_quantity("1,2,3")
    ((Decimal('1234.5'), 'MB'), (Decimal('1000'), ''), None)
    """
    match = _match(text)
    if not match:
        return None
    sign, digits, exponent, unit = match.groups("")
    if not sign and digits.isdecimal():
        return Decimal(digits + exponent), unit.strip()
    mark = _decimal_mark(digits)
    whole, _, fraction = digits.rpartition(mark) if mark else (digits, "", "")
    if whole and not whole.isdecimal():
        if not _GROUPED.fullmatch(whole) or (mark and mark in whole):
            return None
        whole = re.sub(r"\D", "", whole)
    if fraction and not fraction.isdecimal():
        return None
    return Decimal(f"{'-' if sign not in '+' else ''}{whole or 0}.{fraction}{exponent}"), unit.strip()


def is_zero(text: str) -> bool:
    """Whether the text is 0, with or without a unit."""
    quantity = split_quantity(text) if narrow(text).startswith("0") else None
    return quantity is not None and not quantity[0]


def doubtful_mark(text: str) -> str:
    """The mark in a number such as 1,234 or 1.234, which may group its digits or start its fraction; else nothing."""
    match = _EITHER_WAY.fullmatch(narrow(text)) if len(text) <= _MAX_LENGTH else None
    return match[1] if match else ""


def both_readings(text: str) -> str:
    """Why a number with a doubtful mark is refused, and how to write either meaning.

    >>> both_readings("1,250 MB")
    '"1,250 MB" could be read two ways; write "1250 MB" or "1.2500 MB"'
    """
    whole, _, rest = narrow(text).partition(doubtful_mark(text))
    return f'"{text}" could be read two ways; write "{whole}{rest}" or "{whole}.{rest[:3]}0{rest[3:]}"'


def proven_decimal_mark(text: str) -> str:
    """The decimal mark of whoever wrote this number, if the number shows it.

    >>> [proven_decimal_mark(text) for text in ("0,5", "1.000.000", "2.5 GB", "1,234", "7")]
    [',', ',', '.', '', '']
    """
    match = _match(text)
    if not match or doubtful_mark(text):
        return ""
    digits = match[2]
    return _decimal_mark(digits) or ("," if "." in digits else "." if "," in digits else "")


def _match(text: str) -> re.Match[str] | None:
    return _QUANTITY.fullmatch(narrow(text)) if len(text) <= _MAX_LENGTH else None


def _decimal_mark(digits: str) -> str:
    last = max(".,", key=digits.rfind)
    return last if digits.count(last) == 1 else ""
