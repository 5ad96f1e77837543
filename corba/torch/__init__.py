"""Registers a torch.distributed job as one coflow that repeats. Importing this does not import PyTorch."""

import logging
import time
from contextlib import suppress
from functools import partial
from typing import Any

from corba.attaching import Companion, client_or_default
from corba.client import Client
from corba.errors import CorbaError
from corba.torch.group import EndedError, Group, member_of
from corba.torch.registrar import Registrar
from corba.torch.rounds import RoundMeter
from corba.torch.sockets import Sockets
from topology.errors import InputError

__all__ = ["Attachment", "attach"]

_SAMPLE_S = 0.025
_CPU_SHARE = 0.02  # a rank with many connections is sampled less often
_GATHER_S = 0.1

log = logging.getLogger(__name__)

_attachments: dict[str, "Attachment"] = {}  # by the name of the group


def attach(group: Any = None, client: Client | None = None) -> "Attachment":
    """From now on, have the traffic among a process group's ranks scheduled. Every rank calls it.

    This returns at once and replaces any earlier attachment to the group. Whatever goes wrong costs one warning, on
    the group's first rank, and never the job.
    """
    return Attachment(group, client)


class Attachment(Companion):
    """What `attach` returns. It ends by itself with the process group.

    Each rank watches its own connections, and tells the first through the group's store. No collective is added.
    """

    def __init__(self, group: Any, client: Client | None) -> None:
        super().__init__(log, "this job's collectives go unscheduled by CoRBA")
        try:
            if member := member_of(group):
                self._join(member, client)
        except Exception as error:
            self._warn(error)

    def _join(self, group: Group, client: Client | None) -> None:
        if earlier := _attachments.get(group.name):
            earlier.detach()
        _attachments[group.name] = self
        self._has_warned = group.rank != 0  # the first rank warns of one that it does not hear from
        group.check_backend()
        self._start(partial(self._watch, group, Sockets()))
        if group.rank == 0:
            self._start(partial(self._register, group, client))

    def _watch(self, group: Group, sockets: Sockets) -> None:
        meter, told, rest_s = RoundMeter(), None, 0.0
        with suppress(EndedError):
            while not self._detached.wait(rest_s):
                started_s, now_s = time.thread_time(), time.monotonic()
                counts = sockets.counts(now_s)  # first, or a collective's bytes could be seen before its start
                meter.take(group.collectives_begun(), counts, now_s)
                report = meter.report()
                rest_s = max(_SAMPLE_S, (time.thread_time() - started_s) / _CPU_SHARE)
                if told is None or report.differs_from(told):
                    group.tell(told := report)

    def _register(self, group: Group, client: Client | None) -> None:
        registrar = Registrar(client_or_default(client), group.title)
        try:
            while not self._detached.wait(_GATHER_S):
                try:
                    registrar.step(group.gather(time.monotonic()), time.monotonic())
                except (CorbaError, InputError) as error:
                    self._warn(error)
        except EndedError:
            pass
        finally:
            with suppress(CorbaError):  # the controller drops an idle coflow by itself
                registrar.end()
