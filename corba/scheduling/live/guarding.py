"""Runs a solver's job that uses a user's own policy or algorithm, and hands back its failure as a result."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from corba.scheduling.algorithms import ALGORITHMS
from corba.scheduling.live.claims import Job
from corba.scheduling.plugins.calling import PluginError, strictly_within
from corba.scheduling.plugins.finding import Kind, find, forget
from corba.scheduling.policy import POLICIES
from corba.scheduling.sharing.batch import Demands
from topology.errors import InputError

Plugin = tuple[Kind, str]


class Guarded(NamedTuple):
    function: Callable[[Job], Any]
    job: Job
    plugins: list[Plugin]
    limit_s: float  # for each call of one
    reloads: int  # how often the operator has had files read again


def plugins_of(policy: str, demands: Demands) -> list[Plugin]:
    plugins: list[Plugin] = [("algorithm", name) for name in set(demands.algorithm) - ALGORITHMS.keys()]
    return plugins if policy in POLICIES else [*plugins, ("policy", policy)]


def run_guarded(guarded: Guarded) -> Any:
    _follow(guarded.reloads)
    for kind, name in guarded.plugins:
        try:
            find(kind, name)
        except InputError as error:
            return PluginError(kind, name, f"was not found: {error.cause}")
    try:
        with strictly_within(guarded.limit_s):
            return guarded.function(guarded.job)
    except PluginError as error:
        return error


@lru_cache(maxsize=1)
def _follow(_reloads: int) -> None:
    forget()
