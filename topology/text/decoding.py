"""The one place where files are opened and bytes become text."""

import codecs
import locale
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from topology.errors import InputError, did_you_mean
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
_OPENING_FENCE = re.compile(r"(\s*+)```[\w -]*+(?=\n)")
_INDENT = re.compile(r"^[- \u00a0]++", re.MULTILINE)
# Python's codecs include some that are no character set, and that take quadratic time.
_NOT_CHARACTER_SETS = {"punycode", "idna", "unicode-escape", "raw-unicode-escape", "utf-7"}
# Western text has its accents in ones and twos, and none of these six bytes.
_NOT_WESTERN = re.compile(rb"[\xa1-\xff]{4}|[\xc0-\xff]{3}|[\x81\x83\x8d\x8f\x90\x9d]")
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}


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


def decode(data: bytes, *, may_be_empty: bool = False) -> str:
    r"""Text with plain line ends, from Unicode, what XML declares, the system's code page or Windows-1252.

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
        raise InputError(line_at(text, text.index("\0")), "a zero byte: this is not text, or it mixes encodings")
    text = _unpasted(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"))
    if not may_be_empty and (not text or text.isspace()):
        raise InputError("", "the input is empty")
    return text


def line_at(text: str, offset: int) -> str:
    """The place of a character."""
    number = text.count("\n", 0, offset) + 1
    return f"line {number}"


def _unpasted(text: str) -> str:
    """Without what a copy from a page or a chat adds: a code fence, and indents of no-break spaces. Lines stay put."""
    if fence := _OPENING_FENCE.match(text):
        text = fence[1] + text[fence.end() :].rstrip().removesuffix("```")
    return _INDENT.sub(lambda indent: indent[0].replace("\u00a0", " "), text) if "\u00a0" in text else text


def _characters(data: bytes) -> str:
    if marked := _marked_encoding(data):
        try:
            return data.decode(marked)
        except UnicodeDecodeError as error:
            raise InputError(f"byte {error.start}", f"not valid {marked.upper()}; save the file as UTF-8") from None
    for encoding in (*_declared_encoding(data), "utf-8", locale.getencoding()):
        with suppress(UnicodeError, LookupError):
            return data.decode(encoding)
    if _NOT_WESTERN.search(data):
        return data.decode(errors="replace")  # harmless in a title or a remark, and refused in a name
    return data.decode(errors="surrogateescape").translate(_WESTERN)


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
        return did_you_mean(path.name, os.listdir(path.parent))
    except OSError:
        return ""
