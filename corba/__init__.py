"""CoRBA routes a coflow's flows and sets their rates, so that the last one finishes as early as it can.

docs/cli.md lists the public API. Each name loads when first used, so a job that needs only `Client` starts quickly.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from corba.coflow import Coflow, Flow
from corba.errors import CorbaError
from corba.version import VERSION
from topology.errors import InputError, InputWarning, TooLargeError

if TYPE_CHECKING:
    from collections.abc import Callable

    from corba.client import Client, NoControllerError, RefusedError
    from corba.collectives import collective
    from corba.collectives.hosts import HostList
    from corba.planning import Plan, PlannedFlow
    from corba.reading import CoflowSource
    from corba.scheduling.plugins.calling import PluginError
    from corba.scheduling.problem import NoRouteError
    from topology.reading import NetworkSource

__version__ = VERSION
__all__ = [
    "Client",
    "Coflow",
    "CorbaError",
    "Flow",
    "InputError",
    "InputWarning",
    "NoControllerError",
    "NoRouteError",
    "Plan",
    "PlannedFlow",
    "PluginError",
    "RefusedError",
    "TooLargeError",
    "collective",
    "plan",
]

_HOMES = {
    "Client": "corba.client",
    "NoControllerError": "corba.client",
    "RefusedError": "corba.client",
    "Plan": "corba.planning",
    "PlannedFlow": "corba.planning",
    "NoRouteError": "corba.scheduling.problem",
    "PluginError": "corba.scheduling.plugins.calling",
    "collective": "corba.collectives",
}


def plan(
    network: NetworkSource,
    coflow: CoflowSource,
    algorithm: str | Callable[..., Any] | None = None,
    *,
    capacity: float | str | None = None,
    capacity_unit: str | None = None,
    hosts: HostList = (),
    seed: int = 0,
    time_limit_s: float | None = None,
    solver: str = "highs",
    prove: bool = False,
) -> Plan:
    """Choose a route and a rate for each flow.

    `network` is a file, generator text, a node-link dict or a NetworkX graph; `capacity` is the rate of its links
    that state none, `capacity_unit` is what its plain rates count, and `hosts` names nodes that never forward.
    `coflow` is a file, a dict, a list of flows or a Coflow. `prove` goes on until the plan is proven optimal, for up
    to `time_limit_s` or else a minute. Raises InputError for bad input, and NoRouteError for a flow that cannot be
    sent. Input that is only unlikely gives an InputWarning. `algorithm` may be a function of your own; one that fails
    raises PluginError.

    >>> plan("switch:ports=2,capacity=1Gbps", [{"src": "h1", "dst": "h2", "size": "250 MB"}]).cct_s
    2.0
    """
    from corba.collectives.hosts import parse_hosts
    from corba.planning import plan_coflow
    from corba.reading import read_coflow
    from corba.scheduling.algorithms import DEFAULT_ALGORITHM, Options
    from corba.scheduling.plugins.finding import name_for
    from topology.reading import read_network

    options = Options(seed, time_limit_s, solver, prove)
    fabric = read_network(network, capacity, capacity_unit=capacity_unit, hosts=parse_hosts(hosts))
    return plan_coflow(fabric, read_coflow(coflow), name_for(algorithm or DEFAULT_ALGORITHM), options)


def __getattr__(name: str) -> Any:
    if name in ("spark", "torch"):  # so that `corba.torch.attach()` needs only `import corba`
        return import_module(f"corba.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'corba' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
