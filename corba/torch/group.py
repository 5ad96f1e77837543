"""A process group as one of its ranks sees it. All that we use of PyTorch is here, and some of that is private."""

import json
import math
import os
import sys
import time
import weakref
from collections.abc import Sequence
from functools import cache, partial
from itertools import starmap
from typing import Any

from corba.errors import CorbaError
from corba.torch.rounds import Report
from corba.torch.sockets import Connection
from corba.torch.steps import Steps
from topology.limits import MAX_NAME_LENGTH

_NEWS = "corba/news"
_PATIENCE_S = 30.0  # for every rank's first report


class EndedError(Exception):
    """The process group has been destroyed, or its store has."""


def member_of(group: Any) -> "Group | None":
    """The group, or by default that of all ranks. None if this rank is not in it."""
    c10d: Any = sys.modules.get("torch.distributed.distributed_c10d")
    if c10d is None or not c10d.is_initialized():
        raise CorbaError("there is no process group yet; call attach after torch.distributed.init_process_group")
    if c10d.get_rank(group) < 0:
        return None
    return Group(c10d, c10d.GroupMember.WORLD if group is None else group)


class Group:
    """It keeps neither the group nor its store alive, and never waits on the store, whose lock the job shares."""

    def __init__(self, c10d: Any, group: Any) -> None:
        self.name: str = group.group_name
        self.is_world: bool = group is c10d.GroupMember.WORLD
        self.rank: int = c10d.get_rank(group)
        size = c10d.get_world_size(group)
        self.title = f"{size} ranks of {os.path.basename(sys.argv[0]) or 'python'}"[:MAX_NAME_LENGTH]
        self._c10d = c10d
        self._group = weakref.ref(group)
        self._keys = [f"corba/{rank}" for rank in range(size)]
        self._reports: list[Report] = []
        self._joined_s = time.monotonic()
        self._steps = _hooked_steps(c10d)

    def check_backend(self) -> None:
        if not _has_gloo(self._c10d, self._live()):
            backend = self._c10d.get_backend(self._live())
            raise CorbaError(f"its backend is {backend}, and only gloo's connections can be seen")

    def interfaces(self) -> int:
        """How many GLOO_SOCKET_IFNAME names. Each has its own connections, and collectives take them in turn."""
        return len(_gloo(self._live()).options._devices)

    def progress(self) -> tuple[int, int]:
        """How many collectives this rank has begun, and how many training steps after the first."""
        self._live()
        return self._steps.progress()

    def tell(self, report: Report) -> None:
        store = self._store()
        fields = [*report.sizes.items()], report.is_measured, [*report.receives], [*report.used_once]
        store.set(self._keys[self.rank], json.dumps(fields))
        store.set(_NEWS, "")

    def gather(self, now_s: float) -> Sequence[Report]:
        """Every rank's latest report, or none until all have told one."""
        store = self._store()
        if store.check([_NEWS]) and store.check(self._keys):
            store.delete_key(_NEWS)
            self._reports = [_report(*json.loads(text)) for text in store.multi_get(self._keys)]
        elif not self._reports and now_s - self._joined_s > _PATIENCE_S:
            self._joined_s = now_s
            silent = next((rank for rank, key in enumerate(self._keys) if not store.check([key])), None)
            if silent is not None:
                raise CorbaError(f"rank {silent} has not reported; every rank must call corba.torch.attach")
        return self._reports

    def lacks_first_rank(self, now_s: float) -> bool:
        """True once, on the lowest rank that has attached, if rank 0 has had time to and has not."""
        if now_s - self._joined_s <= _PATIENCE_S:
            return False
        self._joined_s, store = math.inf, self._store()
        return not any(store.check([key]) for key in reversed(self._keys[: self.rank]))

    def _live(self) -> Any:
        group = self._group()
        if group is None or group not in self._c10d._world.pg_map:
            raise EndedError
        return group

    def _store(self) -> Any:
        if not (known := self._c10d._world.pg_map.get(self._live())):
            raise EndedError
        store = innermost = known[1]
        while hasattr(innermost, "underlying_store"):
            innermost = innermost.underlying_store
        # To use a FileStore whose file has been deleted would make a new one, on which the ranks would later hang.
        if hasattr(innermost, "path") and not os.path.exists(innermost.path):
            raise EndedError
        return store


@cache
def _hooked_steps(c10d: Any) -> Steps:
    """The hook stays for good, since to remove it while an optimizer runs its hooks would raise in the job."""
    steps, is_compiling = Steps(partial(_collectives_begun, c10d)), sys.modules["torch"].compiler.is_compiling

    def note_step(optimizer: object, *_: object) -> None:
        if not is_compiling():  # or torch.compile would compile the optimizer anew for every count
            steps.note(optimizer)

    sys.modules["torch.optim.optimizer"].register_optimizer_step_post_hook(note_step)
    return steps


def _collectives_begun(c10d: Any) -> int:
    """In all of this rank's groups, since their connections cannot be told apart."""
    groups = list(c10d._world.pg_map)
    return sum(_gloo(each)._get_sequence_number_for_group() for each in groups if _has_gloo(c10d, each))


def _has_gloo(c10d: Any, group: Any) -> bool:
    return "cpu:gloo" in c10d._world.pg_backend_config.get(group, "")


def _gloo(group: Any) -> Any:
    """A group made with "cpu:gloo" has no backend by default."""
    return group._get_backend(sys.modules["torch"].device("cpu"))


def _report(sizes: list[Any], is_measured: bool, *sets: list[Any]) -> Report:
    by_connection = {Connection(*connection): size for connection, size in sizes}
    return Report(by_connection, is_measured, *(frozenset(starmap(Connection, each)) for each in sets))
