"""An SQLite file that is ours alone, and sound. Any thread may use it, and none that does holds up the others."""

import errno
import fcntl
import operator
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from controller.coflows.model.errors import UnavailableError
from controller.workers import Offload
from topology.errors import InputError

T = TypeVar("T")

# What a damaged row raises, once SQLite has passed it.
DAMAGE = ValueError, LookupError, TypeError, InputError
_IN_MEMORY = ":memory:"
_CLOSING_S = 1.0
_PASSING = sqlite3.SQLITE_BUSY, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR
_FORBIDDEN = errno.EACCES, errno.EPERM, errno.EROFS


class Database:
    """Reads have a connection of their own, so they do not wait for a write that waits for somebody's lock."""

    def __init__(self, path: str, offload: Offload = operator.call) -> None:
        self.path = path
        self._offload = offload
        with ExitStack() as opened, self.opening():
            if path != _IN_MEMORY:
                self._lock(opened)
            self._writer = self._connect(opened)
            self._reader = self._writer if path == _IN_MEMORY else self._connect(opened)
            self._opened = opened.pop_all()

    def close(self) -> None:
        self._opened.close()

    @contextmanager
    def opening(self) -> Iterator[None]:
        """Within it, a fault is a reason not to start."""
        try:
            yield
        except BlockingIOError:
            raise OSError(f"another controller is using {self.path}; give this one a database of its own") from None
        except (OSError, UnavailableError, sqlite3.Error) as error:
            cause = self._explain("opened", error)
            # A supervisor starts us again after an OSError, and these may pass by themselves.
            may_pass = _code_of(error.__cause__ or error) in _PASSING or getattr(error, "errno", None) == errno.ENOSPC
            raise (OSError(cause) if may_pass else InputError("database", cause)) from None

    def check(self) -> None:
        """Raise if a page is damaged or the file is read-only. A lock or a full disk may pass, and so is no fault."""
        connection = self._writer[0]
        if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise UnavailableError(self._explain("opened", ValueError(verdict.splitlines()[-1])))
        try:
            connection.executescript("PRAGMA journal_mode = WAL; BEGIN; PRAGMA user_version = 0; ROLLBACK")
        except sqlite3.OperationalError as error:
            connection.rollback()
            if _code_of(error) not in _PASSING:
                raise

    def read(self, function: Callable[[sqlite3.Connection], T]) -> T:
        """Run a function in one transaction. Raises UnavailableError, with the cause and the mend."""
        return self._transact(*self._reader, "BEGIN", function, "read")

    def write(self, function: Callable[[sqlite3.Connection], T]) -> T:
        return self._transact(*self._writer, "BEGIN IMMEDIATE", function, "written")

    def _transact(
        self,
        connection: sqlite3.Connection,
        lock: threading.Lock,
        begin: str,
        function: Callable[[sqlite3.Connection], T],
        done: str,
    ) -> T:
        def attempt() -> tuple[Any, Exception | None]:  # eventlet would print whatever it raised
            try:
                with connection:
                    connection.execute(begin)
                    return function(connection), None
            except (sqlite3.Error, UnavailableError, *DAMAGE) as error:
                return None, error

        with lock:
            result, error = self._offload(attempt)
        if error:
            raise UnavailableError(self._explain(done, error)) from error
        return result

    def _explain(self, done: str, error: Exception) -> str:
        if isinstance(error, UnavailableError):
            return error.cause
        code = sqlite3.SQLITE_READONLY if getattr(error, "errno", 0) in _FORBIDDEN else _code_of(error)
        if code == sqlite3.SQLITE_CORRUPT or isinstance(error, DAMAGE):
            mend = "stop the controller, and rebuild it with sqlite3's .recover or move it aside"
            return f"the database {self.path} is damaged ({error}); {mend}"
        mends = {
            sqlite3.SQLITE_BUSY: "; end the other program's transaction",
            sqlite3.SQLITE_FULL: "; free some space",
            sqlite3.SQLITE_IOERR: "; its disk may be full",
            sqlite3.SQLITE_READONLY: "; let the controller write to it and to its folder",
        }
        return f"the database {self.path} cannot be {done}: {error}{mends.get(code, '')}"

    def _lock(self, opened: ExitStack) -> None:
        """The file itself is locked, by whichever name it is reached. Release 0.1.0 looks only at the one beside it."""
        for path in f"{os.path.realpath(self.path)}-lock", self.path:
            opened.callback(os.close, descriptor := os.open(path, os.O_RDWR | os.O_CREAT, 0o644))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _connect(self, opened: ExitStack) -> tuple[sqlite3.Connection, threading.Lock]:
        connection, lock = sqlite3.connect(self.path, check_same_thread=False), threading.Lock()

        def close() -> None:
            if lock.acquire(timeout=_CLOSING_S):  # a write that is stuck is rolled back as the process ends
                connection.close()
                lock.release()

        opened.callback(close)
        connection.executescript("PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON")
        return connection, lock


def _code_of(error: BaseException) -> int:
    """SQLite's primary result code, or 0."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
