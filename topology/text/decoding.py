"""The one place where files are opened and bytes become text."""

import codecs
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from topology.errors import InputError, perhaps
from topology.limits import MAX_FILE_BYTES, check_limit

STANDARD_INPUT = "-"

_BYTE_ORDER_MARKS = {  # UTF-32 first, since its little-endian mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "this is a workbook or a zip archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "this is an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "this is compressed with gzip; unpack it",
}
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]{0,100}encoding\s*=\s*["']([\w.-]{1,40})""")
# Python's codecs include some that are no character set, and that take quadratic time.
_NOT_CHARACTER_SETS = {"punycode", "idna", "unicode-escape", "raw-unicode-escape", "utf-7"}


def name_of(path: str | os.PathLike[str]) -> str:
    """What messages call a file."""
    return "standard input" if path == STANDARD_INPUT else os.fspath(path)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """A file, or standard input for "-", up to one byte past the limit, so that `decode` refuses it."""
    try:
        if path == STANDARD_INPUT:
            return sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
        with open(path, "rb") as file:
            return file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(name_of(path), f"no such file{_similar_file(Path(path))}") from None
    except (OSError, ValueError) as error:
        raise InputError(name_of(path), f"cannot be read: {getattr(error, 'strerror', error)}") from None


def decode(data: bytes) -> str:
    r"""Text with plain line ends, from UTF-8, UTF-16, UTF-32, what an XML file declares, or Windows-1252.

    >>> decode("Zürich\r\n".encode("utf-16")), decode("Zürich\r".encode("cp1252"))
    ('Zürich\n', 'Zürich\n')
    """
    check_limit(len(data), MAX_FILE_BYTES, "bytes")
    for signature, cause in _NOT_TEXT.items():
        if data.startswith(signature):
            raise InputError("", cause)
    # Files that were joined keep their marks inside, and DOS tools end a file with Ctrl-Z.
    text = _characters(data).replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("", "this is not text, or it mixes encodings; save it as UTF-8")
    if not text or text.isspace():
        raise InputError("", "the input is empty")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def line_at(text: str, offset: int) -> str:
    """The place of a character."""
    number = text.count("\n", 0, offset) + 1
    return f"line {number}"


def _characters(data: bytes) -> str:
    if marked := _marked_encoding(data):
        try:
            return data.decode(marked)
        except UnicodeDecodeError as error:
            raise InputError(f"byte {error.start}", f"not valid {marked.upper()}; save the file as UTF-8") from None
    for encoding in (*_declared_encoding(data), "utf-8", "cp1252"):
        with suppress(UnicodeError, LookupError):
            return data.decode(encoding)
    return data.decode("latin-1")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero that goes with each ASCII character.
    even_zeros, odd_zeros = data[:200:2].count(0), data[1:200:2].count(0)
    if max(even_zeros, odd_zeros) > len(data[:200]) / 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _declared_encoding(data: bytes) -> list[str]:
    if declaration := _XML_ENCODING.match(data):
        with suppress(LookupError):
            name = codecs.lookup(declaration[1].decode()).name
            # A declaration that reads as ASCII is not in UTF-16, whatever it says.
            if name not in _NOT_CHARACTER_SETS and not name.startswith(("utf-16", "utf-32")):
                return [name]
    return []


def _similar_file(path: Path) -> str:
    try:
        return perhaps(path.name, os.listdir(path.parent))
    except OSError:
        return ""
