"""The corba-mininet command."""

import math
import os
import shutil
import sys
import sysconfig
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Annotated, Literal, get_args

import typer

from corba.cli.options import (
    AlgorithmOption,
    AlgorithmsOption,
    CapacityOption,
    CapacityUnitOption,
    HostsOption,
    JsonOption,
    PoliciesOption,
    PolicyOption,
    a_picture,
    read_given_network,
)
from corba.cli.output import plain_console, print_json
from corba.cli.running import make_app, run_app, warn
from corba.coflow import Coflow
from corba.errors import CorbaError
from corba.reading import read_coflow
from corba.scheduling.algorithms import DEFAULT_ALGORITHM
from corba.scheduling.policy import DEFAULT_POLICY
from mininet_scripts.controller_process import API_ADDRESS, Backend
from mininet_scripts.demo import (
    DEMO_ALGORITHMS,
    conclude,
    list_rounds,
    make_demo_jobs,
    make_shuffle,
    tabulate_jobs,
    tabulate_plans,
    time_jobs,
)
from mininet_scripts.layout import DEFAULT_SCALE, Layout
from mininet_scripts.measuring import Sending, check_sendable, measure, resized, tabulate
from mininet_scripts.namespaces import CannotEmulateError, enter_namespaces
from mininet_scripts.relay import Relay
from mininet_scripts.replaying import Arrivals, arrivals_of, replay
from mininet_scripts.traffic import bytes_to_send
from topology.errors import InputError
from topology.reading import read_network
from topology.text.choices import check_choice
from topology.units import format_rate, format_size

if TYPE_CHECKING:
    from mininet_scripts.emulation import Emulation

DEFAULT_NETWORK = "fattree:k=4,alpha=2,capacity=10Gbps"

_PROGRAMS = ("mnexec", "ethtool", "ifconfig", "tc")

app = make_app("Try CoRBA on Mininet, with a private Open vSwitch. Needs root, and leaves nothing behind.")


def _positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter(f"{value:g} is not a number above 0")
    return value


NetworkOption = Annotated[str, typer.Option(metavar="FILE|GENERATOR", help="The network, before scaling.")]
ScaleOption = Annotated[float, typer.Option(callback=_positive, help="Multiplies each link's rate.")]
_Enforcement = Literal["meters", "queues", "auto", "priorities", "none"]
_ENFORCEMENTS = get_args(_Enforcement)
EnforcementOption = Annotated[
    _Enforcement,
    typer.Option(help="What enforces the plan; auto is meters and queues, and priorities a few classes."),
]
SubnetsOption = Annotated[bool, typer.Option("--subnets", help="Give each rack a subnet; the switches route.")]
AgentsOption = Annotated[bool, typer.Option("--agents", help="Start corba-agent on each host.")]
RoutersOption = Annotated[
    bool, typer.Option("--routers", help="Use plain Linux routers and no OpenFlow. Only agents then mark.")
]
BackendOption = Annotated[Backend | None, typer.Option(help="The OpenFlow library; Ryu where it is installed.")]
SkipOption = Annotated[int, typer.Option(min=0, help="How many of the trace's coflows to leave out first.")]
SizeScaleOption = Annotated[
    float | None, typer.Option(callback=_positive, help="Multiplies each size. Default: 1, or --scale for a trace.")
]
PacedOption = Annotated[bool, typer.Option("--paced/--unpaced", help="Whether senders keep to their pace_bps.")]


@app.command()
def up(
    network: NetworkOption = DEFAULT_NETWORK,
    capacity: CapacityOption = None,
    capacity_unit: CapacityUnitOption = None,
    hosts: HostsOption = None,
    scale: ScaleOption = DEFAULT_SCALE,
    algorithm: AlgorithmOption = DEFAULT_ALGORITHM,
    policy: PolicyOption = DEFAULT_POLICY,
    enforcement: EnforcementOption = "auto",
    backend: BackendOption = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="For REST and the dashboard; 0 takes a free one.")] = 8080,
    subnets: SubnetsOption = False,
    agents: AgentsOption = False,
    routers: RoutersOption = False,
) -> None:
    """Start the network and the controller, and give the Mininet prompt."""
    layout = Layout(read_given_network(network, capacity, capacity_unit, hosts), scale, subnets=subnets)
    _check_routers(routers, enforcement)
    relay = Relay(port)
    _enter(interactive=sys.stdin.isatty(), routers=routers)
    os.environ["CORBA_URL"] = relay.url  # for the hosts' shells, which also get our commands
    os.environ["PATH"] += os.pathsep + sysconfig.get_path("scripts")
    from mininet_scripts.prompt import run_prompt

    options = {"algorithm": algorithm, "policy": policy, "enforcement": enforcement}
    with _emulate(layout, backend, options, agents=agents, routers=routers) as emulation:
        relay.start(API_ADDRESS)
        for host in layout.hosts:
            emulation.reach_rest(host, relay.port)
        if relay.port != API_ADDRESS[1]:  # for `sh`, which runs beside the controller
            Relay(relay.port).start(API_ADDRESS)
        _say(f"REST and the dashboard are at {relay.url}/, on the hosts too. Try `coflow shuffle`, `help` or `exit`.")
        run_prompt(emulation)


@app.command()
def run(
    coflow: Annotated[
        str | None, typer.Argument(metavar="[COFLOW]", help="A coflow file, or - for standard input.")
    ] = None,
    trace: Annotated[
        str | None, typer.Option(metavar="FILE", help="Replay a slice of a trace or of a table of timed flows instead.")
    ] = None,
    skip: SkipOption = 0,
    count: Annotated[int, typer.Option(min=1, help="How many of the trace's coflows to replay.")] = 3,
    size_scale: SizeScaleOption = None,
    paced: PacedOption = True,
    register: Annotated[bool, typer.Option("--register/--ecmp", help="With --ecmp, no coflow is registered.")] = True,
    network: NetworkOption = DEFAULT_NETWORK,
    capacity: CapacityOption = None,
    capacity_unit: CapacityUnitOption = None,
    hosts: HostsOption = None,
    scale: ScaleOption = DEFAULT_SCALE,
    algorithm: AlgorithmOption = DEFAULT_ALGORITHM,
    policy: PolicyOption = DEFAULT_POLICY,
    enforcement: EnforcementOption = "auto",
    backend: BackendOption = None,
    as_json: JsonOption = False,
    subnets: SubnetsOption = False,
    agents: AgentsOption = False,
    routers: RoutersOption = False,
) -> None:
    """Send a coflow's bytes over TCP, and measure when the last one arrives."""
    layout = Layout(read_given_network(network, capacity, capacity_unit, hosts), scale, subnets=subnets)
    if trace is not None and coflow is None:
        arrivals = _read_arrivals(trace, skip, count, layout, size_scale or scale)
    elif coflow is not None and trace is None:
        arrivals = [(0.0, resized(read_coflow(coflow), size_scale or 1))]
        check_sendable([arrivals[0][1]], layout)
    else:
        raise InputError("run", "give either a coflow file or --trace FILE")
    _check_routers(routers, enforcement)
    _enter(routers=routers)
    options = {"algorithm": algorithm, "policy": policy, "enforcement": enforcement}
    sending = Sending(paced=paced, registered=register)
    with _emulate(layout, backend, options, agents=agents, routers=routers) as emulation, emulation.watched(warn):
        _say(f"Sending {_describe(*(each for _, each in arrivals))}")
        results = replay(emulation, arrivals, sending) if trace else [measure(emulation, arrivals[0][1], sending)]
    measurements = [each for each in results if each]
    if refused := [each.name or "" for (_, each), result in zip(arrivals, results, strict=True) if not result]:
        text = f"not sent, as their deadlines or those of coflows before them were refused: {', '.join(refused)}"
        if not measurements:
            raise CorbaError(text)
        warn(text)
    if not as_json:
        plain_console().print(tabulate(measurements))
    elif trace is None:
        print_json(measurements[0].to_json())
    else:
        print_json(
            {
                "mean_cct_s": fmean(each.measured_cct_s for each in measurements),
                "mean_time_s": fmean(each.time_s for each in measurements),
                **({"refused": refused} if refused else {}),
                "coflows": [each.to_json() for each in measurements],
            }
        )


@app.command()
def compare(
    trace: Annotated[str, typer.Argument(metavar="FILE", help="Any trace that the simulator takes, or -.")],
    network: NetworkOption = DEFAULT_NETWORK,
    policy: PoliciesOption = None,
    algorithm: AlgorithmsOption = None,
    enforcement: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"Any of {', '.join(_ENFORCEMENTS)}; repeat it.", show_default="priorities"),
    ] = None,
    runs: Annotated[int, typer.Option(min=1, max=1000, help="Repeat each, for 95% confidence intervals.")] = 1,
    skip: SkipOption = 0,
    count: Annotated[int | None, typer.Option(min=1, help="Replay only so many coflows.")] = None,
    size_scale: SizeScaleOption = None,
    paced: PacedOption = False,
    capacity: CapacityOption = None,
    capacity_unit: CapacityUnitOption = None,
    hosts: HostsOption = None,
    scale: ScaleOption = DEFAULT_SCALE,
    backend: BackendOption = None,
    as_json: JsonOption = False,
    subnets: SubnetsOption = False,
    agents: AgentsOption = False,
    routers: RoutersOption = False,
) -> None:
    """Send a trace under ECMP and under each scheduler, and set the simulator's forecast beside each.

    Each --policy runs with each --algorithm and each --enforcement.
    """
    from mininet_scripts.comparing import Way, forecast, measured, rows_of, tabulate_ways

    for name in enforcement or ():
        check_choice(name, ["priorities"] if routers else _ENFORCEMENTS, "enforcement", "--enforcement")
    layout = Layout(read_given_network(network, capacity, capacity_unit, hosts), scale, subnets=subnets)
    arrivals = _read_arrivals(trace, skip, count, layout, size_scale or scale)
    crossed = product(policy or [DEFAULT_POLICY], algorithm or [DEFAULT_ALGORITHM], enforcement or ["priorities"])
    ways = [Way(), *dict.fromkeys(Way(*each) for each in crossed)]
    _enter(routers=routers)
    _say("Simulating")  # first, so that a user's own scheduler fails before anything is built
    simulated, real = [forecast(layout, arrivals, way, is_hashed=routers) for way in ways], []
    with _emulate(layout, backend, ways[routers].options, agents=agents, routers=routers) as emulation:
        _say(f"Sending {_describe(*(each for _, each in arrivals))} in {len(ways)} ways")
        for way in ways:
            if way.policy:
                emulation.reconfigure(way.options)
            real.append(list(measured(emulation, arrivals, way, runs, paced=paced, say=_say)))
    rows = rows_of(ways, real, simulated)
    print_json({"runs": runs, "schedulers": rows}) if as_json else plain_console().print(tabulate_ways(rows))


@app.command()
def demo(
    seed: Annotated[int, typer.Option(help="Chooses the shuffle and the jobs.")] = 0,
    compete: Annotated[bool, typer.Option("--jobs/--no-jobs", help="Whether the competing jobs run too.")] = True,
    algorithm: AlgorithmsOption = None,
    enforcement: EnforcementOption = "auto",
    backend: BackendOption = None,
    subnets: SubnetsOption = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", dir_okay=False, callback=a_picture, help="Draw when the shuffle's flows end."),
    ] = None,
) -> None:
    """Send one shuffle under ECMP and under our algorithms, then long and short competing jobs.

    --enforcement is for the shuffle. The jobs run unregistered, under auto and under priorities.
    """
    layout = Layout(read_network(DEFAULT_NETWORK), DEFAULT_SCALE, subnets=subnets)
    shuffle = make_shuffle(layout.hosts, seed)
    try:
        _enter()
    except CannotEmulateError as error:
        _say(f"Can't emulate: {error}.")
        _say(f"These are the plans for a shuffle of {_describe(shuffle)}, counting payload only.")
        if plot:
            _say("Nothing is drawn, since nothing was sent.")
        plain_console().print(tabulate_plans(layout, shuffle, algorithm or DEMO_ALGORITHMS))
        return
    rounds, jobs = list_rounds(algorithm), make_demo_jobs(layout.hosts, seed)
    measurements = []
    options = {"enforcement": enforcement, "other_algorithms": ", ".join(algorithm or ())}
    with _emulate(layout, backend, options) as emulation, emulation.watched(warn):
        _say(f"Sending a shuffle of {_describe(shuffle)} over TCP")
        for sending in rounds:
            measurements.append(measure(emulation, shuffle, sending))
            _say(f"  {sending.algorithm}, {'' if sending.paced else 'un'}paced: {measurements[-1].time_s:.2f} s")
        # What is not registered goes last, or the next plan would count it as load on the links.
        _say("Sending the shuffle under ECMP")
        measurements.insert(0, measure(emulation, shuffle, Sending(registered=False)))
        if compete:
            _say(f"Running {len(jobs)} competing jobs, and the same at a tenth of the length")
            job_times_s = time_jobs(emulation, jobs, _say)
    plain_console().print(tabulate(measurements))
    if compete:
        print()
        plain_console().print(tabulate_jobs(job_times_s))
        plain_console().print(conclude(job_times_s))
    if plot:
        from mininet_scripts.drawing import draw_finishes  # imports Matplotlib

        draw_finishes(measurements[0], measurements[-1], plot)


def _read_arrivals(file: str, skip: int, count: int | None, layout: Layout, size_scale: float) -> Arrivals:
    from corba.simulation.traces import read_trace

    whole = read_trace(file)
    trace = whole.slice(skip, count)
    if len(trace.coflows) < len(whole.coflows):
        _say(f"Taking {len(trace.coflows):,} of the trace's {len(whole.coflows):,} coflows; --count says how many")
    return arrivals_of(trace, layout, size_scale)


def _check_routers(routers: bool, enforcement: str) -> None:
    if routers and enforcement in ("meters", "queues"):
        raise InputError("--enforcement", f"{enforcement} needs OpenFlow; leave it out beside --routers")


def _enter(*, interactive: bool = False, routers: bool = False) -> None:
    enter_namespaces(interactive=interactive)
    programs = _PROGRAMS if routers else (*_PROGRAMS, "ovs-vswitchd", "ovsdb-server")
    if missing := [program for program in programs if not shutil.which(program)]:
        raise CannotEmulateError(f"{', '.join(missing)} not found; on Debian, scripts/setup installs what is missing")
    if not find_spec("mininet"):
        raise CannotEmulateError('Mininet\'s Python package is missing; install CoRBA with its "mininet" extra')


@contextmanager
def _emulate(
    layout: Layout, backend: Backend | None, options: dict[str, str], *, agents: bool = False, routers: bool = False
) -> Iterator["Emulation"]:
    from mininet_scripts.emulation import Emulation

    rates_bps = [rate_bps for cable in layout.cables for rate_bps in cable.rates_bps]
    rates = " to ".join(map(format_rate, sorted({min(rates_bps), max(rates_bps)})))
    hosts = _count(layout.hosts, "host", "hosts") + " with agents" * agents
    switches = _count(layout.switches, *(("router", "routers") if routers else ("switch", "switches")))
    _say(f"Starting {hosts} and {switches}, with links of {rates}")
    with Emulation(layout, backend, options, routers=routers, agents=layout.hosts if agents else ()) as emulation:
        if routers:
            _say(f"{emulation.controller.program} has the network from a file" + "; add --agents" * (not agents))
        else:
            datapath = "kernel" if emulation.ovs.datapath == "kernel" else "userspace"
            _say(f"{emulation.controller.program} controls them, on Open vSwitch's {datapath} datapath")
        yield emulation


def _describe(*coflows: Coflow) -> str:
    sizes_bytes = [bytes_to_send(flow) for coflow in coflows for flow in coflow.flows]
    return f"{_count(sizes_bytes, 'flow', 'flows')} ({format_size(sum(sizes_bytes))})"


def _count(things: Collection[object], one: str, many: str) -> str:
    return f"{len(things)} {one if len(things) == 1 else many}"


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def main() -> None:
    run_app(app)
