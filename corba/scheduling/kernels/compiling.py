"""How a function becomes a kernel."""

import logging
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCE_CHECKSUM = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))
# Without its runtime (_nrt), Numba counts no references to the arrays that one kernel hands to another.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


_troubles: list[str] = []


class _Cache(FunctionCache):
    """A damaged file is compiled afresh and written again. One that cannot be written costs only time."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling can raise anything
            self._write(self.flush)
            return None

    def save_overload(self, *arguments: Any) -> None:
        self._write(partial(super().save_overload, *arguments))

    def _write(self, write: Callable[[], None]) -> None:
        try:
            write()
        except Exception as error:
            _note_trouble(f"{self.cache_path} cannot be written ({getattr(error, 'strerror', None) or error})")


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, at its first call, and keep the result on disk where that is possible."""
    # Numba names its cache after the function and watches only that function's file, not those of its callees.
    function.__qualname__ += f"_{_SOURCE_CHECKSUM:08x}"
    compiled: Any = numba.njit(**_OPTIONS)(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:
        _note_trouble("neither the package's folder nor the user's cache can be written")
    return cast(Function, compiled)


def cache_trouble() -> str | None:
    """Why compiled kernels could not be kept, if some could not."""
    return _troubles[0] if _troubles else None


def _note_trouble(cause: str) -> None:
    if not _troubles:
        _troubles.append(f"the planner is compiled at every start, as {cause}; mend that, or set NUMBA_CACHE_DIR")
        logging.getLogger(__name__).warning("%s", _troubles[0])


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return register_jitable(**_OPTIONS)(function)
