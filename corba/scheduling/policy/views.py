"""All that a policy written as a plain function may see. docs/your-own.md lists these names, which are public."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import inf
from types import MappingProxyType
from typing import Any, Generic, NamedTuple, NoReturn, TypeVar

import numpy as np

from corba.scheduling.sharing.allocator import Allocator
from corba.scheduling.sharing.batch import Demands

Value = TypeVar("Value")


class LinkView(NamedTuple):
    """One direction of a link, or both if they share its capacity. `number` tells parallel ones apart."""

    src: Hashable
    dst: Hashable
    number: int

    def __str__(self) -> str:
        return f"{self.src} > {self.dst}"


@dataclass(frozen=True, eq=False, slots=True)
class FlowView:
    src: Hashable
    dst: Hashable
    bytes_left: float
    links: tuple[LinkView, ...]


class _Field(Generic[Value]):
    """It is worked out when first read, for all the coflows at once."""

    def __init__(self, column: Callable[["Views", Demands], Sequence[Value]]) -> None:
        self._column = column

    def __get__(self, coflow: "CoflowView", _owner: object) -> Value:
        if coflow is None:  # as help() asks
            return self
        views = coflow._views
        if self not in views.columns:
            views.columns[self] = self._column(views, views.demands)
        return views.columns[self][coflow._number]

    def __set__(self, _coflow: "CoflowView", _value: object) -> NoReturn:
        raise AttributeError("a coflow is frozen")


class CoflowView:
    """Where sizes are hidden or unknown, what is left is our estimate from what has been sent."""

    __slots__ = ("_number", "_views")

    name = _Field[str](lambda _, demands: demands.name.tolist())
    weight = _Field[float](lambda _, demands: demands.weight.tolist())
    age_s = _Field[float](lambda _, demands: demands.age_s.tolist())
    due_s = _Field[float | None](lambda _, demands: [None if s == inf else s for s in demands.due_s.tolist()])
    bytes_sent = _Field[float](lambda _, demands: (demands.sent_bits / 8).tolist())
    bytes_left = _Field[float](lambda _, demands: (demands.by_coflow(demands.bits) / 8).tolist())
    alone_s = _Field[float](lambda views, demands: views.allocator.alone_s(demands).tolist())
    width = _Field[int](lambda _, demands: np.diff(demands.first).tolist())
    flows = _Field[tuple[FlowView, ...]](
        lambda views, demands: [tuple(views.flows[start:end]) for start, end in pairwise(demands.first.tolist())]
    )

    def __init__(self, views: "Views", number: int) -> None:
        self._views, self._number = views, number

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a coflow has no {name}; it has {', '.join(FIELDS)}")

    def __repr__(self) -> str:
        return f"Coflow({', '.join(f'{name}={getattr(self, name)!r}' for name in FIELDS if name != 'flows')})"


FIELDS = [name for name, value in vars(CoflowView).items() if isinstance(value, _Field)]


class Views:
    """The views of one sharing."""

    def __init__(self, allocator: Allocator, demands: Demands) -> None:
        self.allocator: Allocator = allocator
        self.demands = demands
        self.coflows = [CoflowView(self, number) for number in range(len(demands))]
        self.columns: dict[object, Sequence[Any]] = {}

    def number_of(self, coflow: object) -> int | None:
        """Its position, if it is one of this sharing's."""
        return coflow._number if type(coflow) is CoflowView and coflow._views is self else None

    @cached_property
    def links(self) -> dict[int, LinkView]:
        """By channel."""
        arcs, ids = self.allocator.arcs, self.allocator.options.ids_of(self.allocator.arcs)
        ends = zip(arcs.channel.tolist(), arcs.tail.tolist(), arcs.head.tolist(), strict=True)
        return {channel: LinkView(ids[tail], ids[head], channel) for channel, tail, head in ends}

    @cached_property
    def free_bps(self) -> Mapping[LinkView, float]:
        free_bps = self.allocator.unpromised_bps.tolist()
        return MappingProxyType({link: free_bps[channel] for channel, link in self.links.items()})

    @cached_property
    def flows(self) -> list[FlowView]:
        demands, ids = self.demands, self.allocator.options.ids_of(self.allocator.arcs)
        links = [self.links[channel] for channel in self.allocator.arcs.channel[demands.routes.arcs].tolist()]
        first = demands.routes.first.tolist()
        rows = zip(demands.src.tolist(), demands.dst.tolist(), demands.bits.tolist(), first, first[1:], strict=False)
        return [FlowView(ids[src], ids[dst], bits / 8, tuple(links[start:end])) for src, dst, bits, start, end in rows]
