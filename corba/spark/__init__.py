"""Registers a PySpark application's shuffles as coflows. Importing this does not import PySpark."""

import atexit
import logging
import threading
import time
from contextlib import suppress
from importlib import import_module
from typing import Any

from corba.client import Client
from corba.errors import CorbaError
from corba.spark.driver import Driver, driver_of
from corba.spark.registrar import Registrar
from topology.errors import InputError

__all__ = ["Attachment", "attach"]

_POLL_S = 0.05
_ANSWER_S = 10.0
_PARTING_S = 2.0  # the longest that a silent controller can delay the job's exit

log = logging.getLogger(__name__)

_attachments: list["Attachment"] = []


def attach(spark: Any, client: Client | None = None, *, min_bytes: int = 1_000_000) -> "Attachment":
    """From now on, register each stage of a SparkSession or SparkContext that fetches `min_bytes` from other hosts.

    This returns at once and replaces any earlier attachment. Whatever goes wrong costs one warning, never the job.
    """
    _detach_all()
    _attachments.append(attachment := Attachment(spark, client, min_bytes))
    return attachment


class Attachment:
    """What `attach` returns. It ends by itself with the application.

    A thread polls the driver. A listener would cost Spark's event bus a call into Python for every task.
    """

    def __init__(self, spark: Any, client: Client | None, min_bytes: int) -> None:
        self._has_warned = False
        self._detached = threading.Event()
        self._thread = threading.Thread(target=self._run, args=[spark, client, min_bytes], name="corba", daemon=True)
        self._thread.start()

    def detach(self) -> None:
        """Register no more shuffles, and end the coflow that is live."""
        self._detached.set()
        self._thread.join(_PARTING_S)

    def _run(self, spark: Any, client: Client | None, min_bytes: int) -> None:
        try:
            self._follow(driver_of(spark), client or Client(timeout_s=_ANSWER_S), min_bytes)
        except Exception as error:
            self._warn(error)

    def _follow(self, driver: Driver, client: Client, min_bytes: int) -> None:
        import_module("corba.reading")  # or the first shuffle would be under way while pydantic loads
        registrar = Registrar(client, driver.name, min_bytes)
        try:
            while not self._detached.wait(_POLL_S) and not driver.is_stopped():
                try:
                    registrar.step(driver.fetching_stages(), time.monotonic())
                except (CorbaError, InputError) as error:
                    self._warn(error)
        finally:
            with suppress(CorbaError):  # the controller drops an idle coflow by itself
                registrar.end()

    def _warn(self, error: Exception) -> None:
        level, self._has_warned = logging.DEBUG if self._has_warned else logging.WARNING, True
        log.log(level, "Spark's shuffles go unscheduled by CoRBA: %s", str(error).partition("\n")[0] or repr(error))


@atexit.register
def _detach_all() -> None:
    while _attachments:
        _attachments.pop().detach()
