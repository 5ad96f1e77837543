"""Puts the network, as it is now, into a job for the solver."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from controller.coflows.desired import METER_SLACK
from controller.coflows.solving import Claim, Job, Lending
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.fabric.view import View
from corba.scheduling.algorithms import Options
from corba.scheduling.problem import Floats

_LATELY_S = 5.0
_LEAST_GAIN_S = 1.0  # counters lag, so a smaller gain seen in a review may not be there at all
_TOLERANCE = 0.05  # of a link's capacity: how far its background may rise before rates that stand must give way
_LOAD_SHIFT = 0.1  # of a link's capacity: a change in its background that makes new routes worth a try


class Jobs:
    def __init__(self, config: Config, fabric: Fabric) -> None:
        self._config = config
        self._fabric = fabric
        self._lending: tuple[object, Lending] | None = None
        self._installs: deque[tuple[float, float]] = deque(maxlen=8)  # how long each took, and when
        self._routed_on: tuple[int, View, Floats] | None = None

    def note_install(self, took_s: float, now_s: float) -> None:
        """Hear how long the switches took over a registration."""
        self._installs.append((took_s, now_s))

    def job(self, view: View, claims: Sequence[Claim], now_s: float, reviewed_version: int | None = None) -> Job:
        """For a review, give the version of the ledger's demand."""
        config, capacity_bps = self._config, np.maximum(view.capacity_bps, 1.0)
        usable_bps = capacity_bps * (1 - config.headroom)
        unused_bps = capacity_bps - view.by_channel(self._fabric.estimator.background_bps)
        available_bps = np.minimum(np.maximum(unused_bps, capacity_bps * config.coflow_share), usable_bps)
        return Job(
            view.arcs,
            available_bps,
            np.minimum(available_bps + capacity_bps * _TOLERANCE, usable_bps),
            claims,
            config.policy,
            Options(time_limit_s=config.solve_limit_s),
            self._lending_on(view) if config.lending else None,
            reroute=reviewed_version is not None and self._is_worth_rerouting(reviewed_version, view, available_bps),
            least_gain_s=0.0 if reviewed_version is None else _LEAST_GAIN_S,
            install_s=max((took_s for took_s, at_s in self._installs if now_s - at_s < _LATELY_S), default=0.0),
        )

    def _lending_on(self, view: View) -> Lending:
        fabric = self._fabric
        if self._lending is None or self._lending[0] != (view, fabric.unqueued):
            is_queued = [
                fabric.may_have_queues(link) and link.source_port not in fabric.unqueued for link in view.links
            ]
            # Meters that added up to more than a link would leave it to chance whose packets its queue drops.
            lendable_bps = view.capacity_bps / METER_SLACK
            self._lending = (view, fabric.unqueued), Lending(lendable_bps, np.array(is_queued, np.bool_))
        return self._lending[1]

    def _is_worth_rerouting(self, demand_version: int, view: View, available_bps: Floats) -> bool:
        """Whether coflows, links or load have changed since new routes were last tried."""
        if self._routed_on and self._routed_on[:2] == (demand_version, view):
            shift_bps = np.abs(available_bps - self._routed_on[2])
            if (shift_bps <= view.capacity_bps * _LOAD_SHIFT).all():
                return False
        self._routed_on = demand_version, view, available_bps
        return True
