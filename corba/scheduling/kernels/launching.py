"""When a kernel is compiled: at its first call, or never if the work is less than that of loading Numba."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_lock = threading.Lock()
_is_interpreting = ContextVar("is_interpreting", default=False)
_new_subroutines: list[Callable[..., Any]] = []


class CompilerNeededError(Exception):
    """A kernel that must be compiled was called under `interpreted`."""


class _Kernel:
    def __init__(self, function: Callable[..., Any], can_be_interpreted: bool) -> None:
        self._function, self._can_be_interpreted = function, can_be_interpreted
        self.compiled: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if not _is_interpreting.get():
            return (self.compiled or self._compile())(*arguments)
        if not self._can_be_interpreted:
            raise CompilerNeededError(self._function.__name__)
        return self._function(*arguments)

    def _compile(self) -> Callable[..., Any]:
        from corba.scheduling.kernels import compiling  # imports Numba

        with _lock:
            while _new_subroutines:
                compiling.subroutine(_new_subroutines.pop())
            self.compiled = self.compiled or compiling.kernel(self._function)
            return self.compiled


def kernel(function: Function) -> Function:
    """A function that Python calls, and that runs only compiled."""
    return cast(Function, _Kernel(function, can_be_interpreted=False))


def brief_kernel(function: Function) -> Function:
    """A kernel that gives the same in plain Python, and soon enough on a small problem."""
    return cast(Function, _Kernel(function, can_be_interpreted=True))


def subroutine(function: Function) -> Function:
    """A function that only kernels call."""
    _new_subroutines.append(function)
    return function


@contextmanager
def interpreted() -> Iterator[None]:
    """Run this thread's brief kernels as plain Python. Any other raises CompilerNeededError."""
    token = _is_interpreting.set(True)
    try:
        with np.errstate(all="ignore"):  # as when compiled
            yield
    finally:
        _is_interpreting.reset(token)
