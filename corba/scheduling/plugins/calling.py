"""Calls a user's function, and turns whatever goes wrong into one line that names it.

It runs on a thread of its own, so that the caller can give up waiting. Calls take turns, so it need not be thread-safe.
"""

import ctypes
import faulthandler
import os
import queue
import sys
import sysconfig
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeVar

from corba.errors import CorbaError
from topology.errors import InputError
from topology.text.places import printable, quoted

Kind = Literal["policy", "algorithm"]
Result = TypeVar("Result")

LIMIT_VARIABLE = "CORBA_PLUGIN_LIMIT_S"
_DEFAULT_LIMIT_S = 20.0
_LONGEST_MESSAGE = 300
_NOT_THE_USERS = f"{Path(__file__).parents[2]}{os.sep}", *map(sysconfig.get_path, ("stdlib", "purelib")), "<frozen"
_THREAD = "corba plug-in"

_strict_limit_s = ContextVar("strict_limit_s", default=0.0)


class PluginError(CorbaError):
    """A user's policy or algorithm has raised, has not returned, or has given a result that cannot be used."""

    def __init__(self, kind: Kind, name: str, cause: str) -> None:
        super().__init__(kind, name, cause)
        self.kind, self.name, self.cause = kind, name, cause

    def __str__(self) -> str:
        return f"the {self.kind} {printable(self.name)} {self.cause}"


class BadResultError(Exception):
    """What is wrong with a result, in words that follow the function's name."""


class _Runner:
    def __init__(self) -> None:
        self.requests, self.answers = queue.SimpleQueue[Callable[[], Any]](), queue.SimpleQueue[tuple[Any, Any]]()
        self.thread = threading.Thread(target=self._run, name=_THREAD, daemon=True)
        self._is_wanted = True
        self.thread.start()

    def abandon(self) -> None:
        """A loop in Python ends at once. A call that blocks ends its thread if it ever returns."""
        self._is_wanted = False
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(self.thread.ident or 0), ctypes.py_object(SystemExit))

    def _run(self) -> None:
        while self._is_wanted:
            self.answers.put(_outcome(self.requests.get()))


class _Caller:
    def __init__(self) -> None:
        self._turn = threading.Lock()
        self._runner: _Runner | None = None

    def outcome(self, work: Callable[[], Any]) -> tuple[Any, BaseException | None]:
        strict_s = _strict_limit_s.get()
        limit_s = strict_s or _limit_s(os.environ.get(LIMIT_VARIABLE, ""))
        if not limit_s or threading.current_thread().name == _THREAD:  # one may run another
            return _outcome(work)
        with self._turn:
            runner = self._runner if self._runner and self._runner.thread.is_alive() else _Runner()
            self._runner = None
            if strict_s:  # compiled code can keep the interpreter's lock, and then no thread of ours would run
                faulthandler.dump_traceback_later(2 * limit_s, exit=True, file=2)
            try:
                with redirect_stdout(sys.stderr):  # what it prints is no part of our results
                    runner.requests.put(work)
                    answer = runner.answers.get(timeout=limit_s)
                self._runner = runner
            except queue.Empty:
                mend = "plugin_limit_s" if strict_s else LIMIT_VARIABLE
                answer = None, BadResultError(f"did not return within {limit_s:g} s; if it needs longer, raise {mend}")
            finally:
                if strict_s:
                    faulthandler.cancel_dump_traceback_later()
                if not self._runner:
                    runner.abandon()
            return answer


_caller = _Caller()


def call(kind: Kind, name: str, work: Callable[[], Result]) -> Result:
    """`work` calls the function, and raises BadResultError for a result that it refuses. Raises PluginError."""
    result, error = _caller.outcome(work)
    if isinstance(error, KeyboardInterrupt):
        raise error
    if isinstance(error, BadResultError):
        raise PluginError(kind, name, str(error))
    if error:
        raise PluginError(kind, name, f"raised {described(error)}") from error
    return result


@contextmanager
def strictly_within(limit_s: float) -> Iterator[None]:
    """For a process that is replaced if it ends: it does end if one of this thread's calls cannot even be given up."""
    token = _strict_limit_s.set(limit_s)
    try:
        yield
    finally:
        _strict_limit_s.reset(token)


def described(error: BaseException) -> str:
    """An exception, with the last line of the user's own code that it passed."""
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    places = [place for place in places if not place[0].startswith(_NOT_THE_USERS)] or places[-1:]
    text = str(error)
    if isinstance(error, SyntaxError):
        places, text = [(error.filename or "", error.lineno)], error.msg
    where = f" at {Path(places[-1][0]).name}, line {places[-1][1]}" if places else ""
    return printable(f"{type(error).__name__}{where}{': ' * bool(text)}{text[:_LONGEST_MESSAGE]}")


def _outcome(work: Callable[[], Any]) -> tuple[Any, BaseException | None]:
    try:
        return work(), None
    except BaseException as error:  # it may call sys.exit
        return None, error


@cache
def _limit_s(text: str) -> float:
    """0 stands for no limit, and no thread, as a debugger needs."""
    try:
        if 0 <= (limit_s := float(text or _DEFAULT_LIMIT_S)) <= 1e9:
            return limit_s
    except ValueError:
        pass
    raise InputError(LIMIT_VARIABLE, f"{quoted(text)} is not a number of seconds; 0 means no limit")
