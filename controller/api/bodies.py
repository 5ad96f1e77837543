"""Takes in a request's body before the app runs, so that a slow sender holds no lock and little memory."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Self

from controller.api.inputs import TOO_LARGE
from controller.api.service import RefusalError
from topology.limits import MAX_FILE_BYTES

PIECE_BYTES = 2**18
# The app refuses a body somewhat over the limit, as a client that is cut off while sending never reads the 413.
_CUT_OFF_BYTES = 2 * MAX_FILE_BYTES
_MAX_LINE_BYTES = 4096


class Spool:
    """A body in memory, or in a temporary file if it is large."""

    def __init__(self) -> None:
        self.size = 0
        self._file = tempfile.SpooledTemporaryFile(PIECE_BYTES)  # noqa: SIM115 (closed on exit)
        self._error: OSError | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # it tries again to write what it could not
            self._file.close()

    def take(self, source: IO[bytes], length: int) -> None:
        """Append the next `length` bytes. They are read even if they cannot be kept, so that the sender hears why."""
        if length < 0:
            raise RefusalError(400, "cannot be negative", "Content-Length")
        self.size += length
        if self.size > _CUT_OFF_BYTES:
            raise RefusalError(413, TOO_LARGE, "body")
        while length:
            if not (piece := source.read(min(length, PIECE_BYTES))):
                raise RefusalError(400, f"ends {length:,} bytes before its declared length", "body")
            length -= len(piece)
            try:
                if not self._error:
                    self._file.write(piece)
                    self._file.flush()
            except OSError as error:
                self._error = error

    def rewound(self) -> IO[bytes]:
        if self._error:
            folder = f"the controller's temporary folder{f' {tempfile.tempdir}' if tempfile.tempdir else ''}"
            cause = f"a large request cannot be kept in {folder} ({self._error.strerror})"
            raise RefusalError(503, f"{cause}; free some space, or set TMPDIR")
        self._file.seek(0)
        return self._file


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
