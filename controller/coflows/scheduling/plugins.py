"""Users' own policies and algorithms in the solver. One that fails is reported, and the default takes its place."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from controller.coflows.scheduling.solver import Solver
from controller.config import Config
from controller.notices import Notices
from controller.workers import Function, OnResult
from corba.scheduling.algorithms import DEFAULT_ALGORITHM
from corba.scheduling.live.claims import Job
from corba.scheduling.live.guarding import Guarded, Plugin, plugins_of, run_guarded
from corba.scheduling.plugins.calling import PluginError
from corba.scheduling.policy import DEFAULT_POLICY

_DEFAULTS = {"policy": DEFAULT_POLICY, "algorithm": DEFAULT_ALGORITHM}


class Plugins:
    """Which have failed. They stay out until the configuration is reloaded."""

    def __init__(self, config: Config, faults: Notices) -> None:
        self._config = config
        self._faults = faults
        self._failed: set[Plugin] = set()
        self._reloads = 0

    def give_another_chance(self) -> None:
        """The solvers also read their files again."""
        for plugin in self._failed:
            self._faults.clear(plugin)
        self._failed, self._reloads = set(), self._reloads + 1

    def submit(self, solver: Solver, function: Function, job: Job, on_result: OnResult) -> None:
        job = self._without_failed(job)
        if not (plugins := plugins_of(job.policy, job.claims.demands)):
            solver.submit(function, job, on_result)
            return

        def take(result: Any, now_s: float) -> None:
            if isinstance(result, PluginError):
                self._fail(result)
            elif result is None:
                for kind, name in plugins:
                    self._fail(PluginError(kind, name, "was in use when the solver failed, as the log shows"))
            else:
                on_result(result, now_s)
                return
            self.submit(solver, function, job, on_result)

        solver.submit(run_guarded, Guarded(function, job, plugins, self._config.plugin_limit_s, self._reloads), take)

    def _fail(self, error: PluginError) -> None:
        if (plugin := (error.kind, error.name)) not in self._failed:
            self._failed.add(plugin)
            text = f"{error}. {_DEFAULTS[error.kind]} has taken over; mend it, and send SIGHUP"
            self._faults.note(plugin, text, level=logging.ERROR)

    def _without_failed(self, job: Job) -> Job:
        if not self._failed:
            return job
        names = (DEFAULT_ALGORITHM if ("algorithm", n) in self._failed else n for n in job.claims.demands.algorithm)
        demands = replace(job.claims.demands, algorithm=np.fromiter(names, object))
        policy = DEFAULT_POLICY if ("policy", job.policy) in self._failed else job.policy
        return replace(job, policy=policy, claims=replace(job.claims, demands=demands))


class GuardedSolver(NamedTuple):
    """A solver whose jobs pass through `plugins`."""

    solver: Solver
    plugins: Plugins

    def prepare(self, function: Function, argument: Any, on_result: OnResult) -> None:
        self.solver.prepare(function, argument, on_result)

    def submit(self, function: Function, argument: Job, on_result: OnResult) -> None:
        self.plugins.submit(self.solver, function, argument, on_result)
