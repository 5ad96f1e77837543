"""A lower bound close to the relaxation's, from prices on the channels and with no solver.

Whatever the prices for a bit, every routing pays at least what the flows' cheapest paths cost, and the channels can
earn no more in a second than all their bandwidth is worth. So the first over the second is a bound. The best prices
give the relaxation's optimum, and they are found by splitting the flows until no channel stands out.
"""

import time

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.bounds import rounded_up_s
from corba.scheduling.kernels.balancing import Spread, balance
from corba.scheduling.kernels.graph import Graph, build_graph
from corba.scheduling.kernels.table import Flows, Table
from corba.scheduling.kernels.trees import fill_from_trees, roots_of
from corba.scheduling.optba import along, cct_s, channel_load
from corba.scheduling.problem import Floats, Problem, Routes

_CLOSE_ENOUGH = 0.985  # of the split flows' CCT, which is no less than the relaxation's
_MOST_ROUNDS = 80
# In each round a channel's worth is multiplied by e to the power of its fullness times the steepness. While the gap
# is wide the flows lack the paths to even out steep prices, so the steepness is inverse to the gap.
_STEEPNESS_TIMES_GAP, _LEAST_STEEPNESS, _MOST_STEEPNESS = 2.0, 4.0, 40.0
_MEMORY = 0.8  # the power to which the worth is raised between rounds, so that old mistakes fade
_LEAST_WORTH = 1e-9  # of the greatest
_NEGLIGIBLE = 0.002  # of what the mean flow pays
_IN_THE_CUT = 0.1  # of the highest price


def priced(problem: Problem, routes: Routes, known_s: float, stop_at: float) -> tuple[float, Routes]:
    """A bound of at least `known_s`, and the path that carries most of each split flow. Good routes save time."""
    split, worth = _Split(problem, routes), np.ones(len(problem.available_bps))
    graph, full_s = build_graph(problem.arcs, problem.available_bps), cct_s(problem, routes)
    bit_s = np.divide(1, problem.available_bps, out=np.zeros(len(worth)), where=problem.available_bps > 0)
    best_price = None
    for _ in range(_MOST_ROUNDS):
        drain_s = channel_load(problem.arcs, split.paths, split.bits) * bit_s
        if known_s >= drain_s.max() * _CLOSE_ENOUGH or time.monotonic() >= stop_at:
            break
        gap = 1 - known_s / drain_s.max()
        steepness = min(max(_STEEPNESS_TIMES_GAP / gap, _LEAST_STEEPNESS), _MOST_STEEPNESS)
        worth *= np.exp(steepness * (drain_s - drain_s.max()) / full_s)
        price = np.maximum(worth / worth.max(), _LEAST_WORTH) * bit_s
        split.balance(price, steepness * bit_s / full_s)
        flows = split.paying_flows(price)
        paths, bound_s = _cheapest(graph, problem, flows, price)
        split.offer(flows, paths)
        if bound_s > known_s:
            known_s, best_price = bound_s, price
        worth = (price * problem.available_bps) ** _MEMORY
    if best_price is not None:  # often the dear channels are a cut, and then one price for them all is exact
        price = 1.0 * (best_price > _IN_THE_CUT * best_price.max())
        known_s = max(known_s, _cheapest(graph, problem, split.paying_flows(price), price)[1])
    return known_s, split.main_paths()


def _cheapest(graph: Graph, problem: Problem, flows: NDArray[np.int64], price: Floats) -> tuple[Routes, float]:
    """The cheapest paths of some flows, and the bound that they prove."""
    some = Flows.of(problem.select(flows))
    root = roots_of(graph, some.src)
    order = np.argsort(root)
    paths = Table.filled_by(lambda table: fill_from_trees(graph, price, some, root, order, table), len(flows)).routes()
    paid = (some.bits * along(np.add, problem.arcs, paths, price)).sum()
    return paths, rounded_up_s(problem, float(paid / (price * problem.available_bps).sum()))


class _Split:
    """Path i carries `bits[i]` of flow `flow[i]`. The paths are in the order of their flows."""

    def __init__(self, problem: Problem, routes: Routes) -> None:
        self._arcs = problem.arcs
        self.flow, self.paths, self.bits = np.arange(len(routes)), routes, problem.bits.copy()

    def balance(self, price: Floats, growth: Floats) -> None:
        spread = Spread(self._first_path(), self.paths.first, self._arcs.channel[self.paths.arcs], self.bits)
        balance(spread, price, growth, np.zeros(len(price), np.int8))

    def main_paths(self) -> Routes:
        order = np.lexsort((-self.bits, self.flow))
        return self.paths.select(order[self._first_path()[:-1]])

    def paying_flows(self, price: Floats) -> NDArray[np.int64]:
        """The flows worth a search. Leaving out the others can only lower the bound."""
        paid = np.bincount(self.flow, self.bits * along(np.add, self._arcs, self.paths, price))
        return np.flatnonzero(paid >= _NEGLIGIBLE * paid.mean())

    def offer(self, flows: NDArray[np.int64], paths: Routes) -> None:
        """Give each of some flows one more path, and drop the paths that carry nothing."""
        kept = np.flatnonzero(np.append(self.bits, np.ones(len(flows))))
        flow = np.append(self.flow, flows)
        kept = kept[np.argsort(flow[kept], kind="stable")]
        self.flow, self.bits = flow[kept], np.append(self.bits, np.zeros(len(flows)))[kept]
        self.paths = Routes.chained([self.paths, paths]).select(kept)

    def _first_path(self) -> NDArray[np.intp]:
        return np.searchsorted(self.flow, np.arange(self.flow[-1] + 2))
