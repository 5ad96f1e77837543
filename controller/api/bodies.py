"""Takes in a request's body before the app runs, so that a slow sender holds no lock and little memory."""

import re
from collections.abc import Iterator
from typing import IO

from controller.api.inputs import TOO_LARGE
from controller.api.service import RefusalError
from topology.limits import MAX_FILE_BYTES

PIECE_BYTES = 2**18
# The app refuses a body somewhat over the limit, as a client that is cut off while sending never reads the 413.
_CUT_OFF_BYTES = 2 * MAX_FILE_BYTES
_MAX_LINE_BYTES = 4096


def copy_body(source: IO[bytes], length: int, target: IO[bytes]) -> None:
    """Append the next `length` bytes to `target`."""
    if length < 0:
        raise RefusalError(400, "cannot be negative", "Content-Length")
    if target.tell() + length > _CUT_OFF_BYTES:
        raise RefusalError(413, TOO_LARGE, "body")
    while length:
        if not (piece := source.read(min(length, PIECE_BYTES))):
            raise RefusalError(400, f"ends {length:,} bytes before its declared length", "body")
        length -= target.write(piece)


def chunk_lengths(source: IO[bytes]) -> Iterator[int]:
    """The length of each chunk, which the caller then reads. Cheroot would hold a whole chunk in memory."""
    broken = RefusalError(400, "is not in the chunks that Transfer-Encoding declares", "body")
    while True:
        if not (head := re.fullmatch(rb"([0-9a-fA-F]+)[ \t]*(;.*)?\r\n", source.readline(_MAX_LINE_BYTES))):
            raise broken
        if not (length := int(head[1], 16)):
            break
        yield length
        if source.read(2) != b"\r\n":
            raise broken
    while (trailer := source.readline(_MAX_LINE_BYTES)) != b"\r\n":
        if not trailer.endswith(b"\r\n"):
            raise broken
