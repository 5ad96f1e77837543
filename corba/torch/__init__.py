"""Registers a torch.distributed job as one coflow that repeats. Importing this does not import PyTorch."""

import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any

from corba.attaching import Companion, client_or_default
from corba.client import Client
from corba.errors import CorbaError
from corba.torch.group import EndedError, Group, member_of
from corba.torch.registrar import Registrar
from corba.torch.rounds import RoundMeter
from corba.torch.sockets import Sockets

__all__ = ["Attachment", "attach"]

_SAMPLE_S = 0.025
_GATHER_S = 0.1
_CPU_SHARE, _LONGEST_REST_S = 0.02, 10.0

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
        self._is_of_world = False
        try:
            if member := member_of(group):
                self._join(member, client)
        except Exception as error:
            self._warn(error)

    def _join(self, group: Group, client: Client | None) -> None:
        # The attachment of all ranks sees every subgroup's connections, and two coflows cannot share one.
        for name in [name for name in _attachments if group.is_world or name == group.name]:
            _attachments.pop(name).detach()
        if any(each._is_of_world and each._is_watching for each in _attachments.values()):
            return
        _attachments[group.name], self._is_of_world = self, group.is_world
        self._has_warned = group.rank != 0  # the first rank warns of one that it does not hear from
        group.check_backend()
        self._start(partial(self._watch, group, Sockets(), RoundMeter(group.interfaces())))
        if group.rank == 0:
            import_module("corba.reading")  # not on our thread: a worker forked meanwhile would inherit a held lock
            self._start(partial(self._register, group, client_or_default(client)))

    @property
    def _is_watching(self) -> bool:
        return any(thread.is_alive() for thread in self._threads)

    def _watch(self, group: Group, sockets: Sockets, meter: RoundMeter) -> None:
        with suppress(EndedError):
            for now_s in self._moments(_SAMPLE_S):
                counts = sockets.counts(now_s)  # first, or a collective's bytes could be seen before its start
                meter.take(*group.progress(), counts, now_s)
                if news := meter.news(now_s):
                    group.tell(news)
                if group.rank and group.lacks_first_rank(now_s):
                    self._has_warned = False
                    self._warn(CorbaError("rank 0 has not reported; every rank must call corba.torch.attach"))

    def _register(self, group: Group, client: Client) -> None:
        registrar = Registrar(client, group.title)
        with suppress(EndedError):
            self._keep_registered(
                client, registrar, self._moments(_GATHER_S), lambda now_s: registrar.step(group.gather(now_s), now_s)
            )

    def _moments(self, period_s: float) -> Iterator[float]:
        """The time, again and again until `detach`. Work that takes long is done less often."""
        rest_s = 0.0
        while not self._detached.wait(rest_s):
            used_s = time.thread_time()
            yield time.monotonic()
            rest_s = min(max(period_s, (time.thread_time() - used_s) / _CPU_SHARE), _LONGEST_REST_S)
