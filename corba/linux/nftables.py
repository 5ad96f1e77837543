"""nftables, through its own library. The nft program would take a process and some 10 ms for each change."""

import ctypes
from collections.abc import Iterable

from corba.errors import CorbaError


class Nftables:
    """With `is_dry_run`, the kernel checks the commands and changes nothing."""

    def __init__(self, *, is_dry_run: bool = False) -> None:
        try:
            self._library = library = ctypes.CDLL("libnftables.so.1")
        except OSError:
            raise CorbaError("libnftables.so.1 is missing; install the nftables package") from None
        library.nft_ctx_new.restype = ctypes.c_void_p
        library.nft_ctx_get_error_buffer.restype = ctypes.c_char_p
        self._context = ctypes.c_void_p(library.nft_ctx_new(0))
        library.nft_ctx_buffer_error(self._context)
        library.nft_ctx_set_dry_run(self._context, ctypes.c_bool(is_dry_run))

    def run(self, commands: Iterable[str]) -> None:
        """They take effect together, or not at all."""
        if self._library.nft_run_cmd_from_buffer(self._context, "\n".join(commands).encode()):
            errors = self._library.nft_ctx_get_error_buffer(self._context).decode(errors="replace")
            raise CorbaError(f"nftables refused: {errors.strip().partition(chr(10))[0]}")
