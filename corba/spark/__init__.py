"""Registers a PySpark application's shuffles as coflows. Importing this does not import PySpark."""

import logging
import time
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from typing import Any

from corba.attaching import Companion, client_or_default
from corba.client import Client
from corba.spark.driver import driver_of
from corba.spark.registrar import Registrar

__all__ = ["Attachment", "attach"]

_POLL_S = 0.05

log = logging.getLogger(__name__)

_attachments: list["Attachment"] = []


def attach(spark: Any, client: Client | None = None, *, min_bytes: int = 1_000_000) -> "Attachment":
    """From now on, register each stage of a SparkSession or SparkContext that fetches `min_bytes` from other hosts.

    This returns at once and replaces any earlier attachment. Whatever goes wrong costs one warning, never the job.
    """
    while _attachments:
        _attachments.pop().detach()
    _attachments.append(attachment := Attachment(spark, client, min_bytes))
    return attachment


class Attachment(Companion):
    """What `attach` returns. It ends by itself with the application.

    A thread polls the driver. A listener would cost Spark's event bus a call into Python for every task.
    """

    def __init__(self, spark: Any, client: Client | None, min_bytes: int) -> None:
        super().__init__(log, "Spark's shuffles go unscheduled by CoRBA")
        self._start(partial(self._follow, spark, client, min_bytes))

    def _follow(self, spark: Any, client: Client | None, min_bytes: int) -> None:
        driver, client = driver_of(spark), client_or_default(client)
        import_module("corba.reading")  # or the first shuffle would be under way while pydantic loads
        registrar = Registrar(client, driver.name, min_bytes)

        def moments() -> Iterator[float]:
            while not self._detached.wait(_POLL_S) and not driver.is_stopped():
                yield time.monotonic()

        self._keep_registered(
            client, registrar, moments(), lambda now_s: registrar.step(driver.fetching_stages(), now_s)
        )
