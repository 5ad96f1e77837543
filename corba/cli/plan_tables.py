"""Plans as tables for a terminal."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from rich.console import Console
from rich.text import Text

from corba.cli.output import make_table, plain_console
from corba.planning import Plan, PlannedFlow
from topology.model import Network, NodeId
from topology.units import format_duration, format_rate, format_size

_MAX_FLOWS_IN_FULL = 40
_SLOWEST_FLOWS_SHOWN = 20
_BOTTLENECKS_SHOWN = 8
_OPTIMAL_GAP = 1e-6


def print_plan(network: Network, plan: Plan) -> None:
    """The flows, the bottleneck links, and last the totals, which then stay on the screen."""
    console, names = plain_console(), _names(network)
    shown = list(enumerate(plan.flows))
    if len(shown) > _MAX_FLOWS_IN_FULL:
        shown = sorted(shown, key=lambda item: (-round(item[1].finish_s / (plan.cct_s or 1), 6), -item[1].bytes))
        shown = shown[:_SLOWEST_FLOWS_SHOWN]
        console.print(f"The {len(shown)} of {len(plan.flows):,} flows that finish last; --json lists them all.\n")
    rows = [_flow_row(number, flow, names) for number, flow in shown]
    console.print(make_table(["Flow", "Size", "Rate", "Finish", "Route"], rows, left=("Flow", "Route")), "")
    if bottlenecks := _bottleneck_rows(network, plan, names):
        headings = ["Bottleneck", "Link", "Available", "Flows", "Carries"]
        console.print(make_table(headings, bottlenecks[:_BOTTLENECKS_SHOWN], left=("Bottleneck",)))
        if len(bottlenecks) > _BOTTLENECKS_SHOWN:
            console.print(f"and {len(bottlenecks) - _BOTTLENECKS_SHOWN:,} more")
        console.print()
    _print_totals(console, plan)


def print_comparison(plans: Sequence[Plan], lower_bound_s: float) -> None:
    """One row for each algorithm."""
    rows = [
        (
            plan.algorithm,
            format_duration(plan.cct_s),
            _percent(plan.gap),
            format_rate(plan.allocated_bps),
            f"{plan.mean_hops:.2f}",
            format_duration(plan.solve_s),
        )
        for plan in plans
    ]
    console = plain_console()
    console.print(
        make_table(["Algorithm", "CCT", "Gap", "Allocated", "Mean hops", "Solved in"], rows, left=("Algorithm",))
    )
    console.print(f"\nNo plan can finish in less than {format_duration(lower_bound_s)}; the gap is measured from that.")


def _names(network: Network) -> dict[NodeId, str]:
    """Each node's label, with its id too where the label alone would not name it."""
    uses = Counter(name for node in network.nodes for name in {node.label, str(node.id)})
    names = {node.id: str(node.id) for node in network.nodes}
    for node in network.nodes:
        if node.label is not None:
            names[node.id] = node.label if uses[node.label] == 1 else f"{node.label} ({node.id})"
    return names


def _flow_row(number: int, flow: PlannedFlow, names: dict[NodeId, str]) -> tuple[str, ...]:
    route = " > ".join(names[node] for node in flow.path)
    if not flow.links:
        route = f"{names[flow.src]} to {names[flow.dst]}: {'nothing to send' if not flow.bytes else 'local'}"
    rate = format_rate(flow.rate_bps) if flow.links else "-"
    return (
        str(number if flow.id is None else flow.id),
        format_size(flow.bytes),
        rate,
        format_duration(flow.finish_s),
        route,
    )


def _bottleneck_rows(network: Network, plan: Plan, names: dict[NodeId, str]) -> list[tuple[str, ...]]:
    """One row for each direction that is full, or for the link as a whole where its directions share a capacity."""
    bottlenecks, shared = set(plan.bottleneck_links), not (network.duplex or network.directed)
    sizes: dict[tuple[int, bool], list[int]] = defaultdict(list)
    for flow in plan.flows:
        for index, tail in zip(flow.links, flow.path, strict=False):
            if index in bottlenecks:
                sizes[index, shared or tail == network.nodes[network.links[index].source].id].append(flow.bytes)
    rows: list[tuple[str, ...]] = []
    for (index, forwards), carried in sorted(sizes.items()):
        link = network.links[index]
        if 8 * sum(carried) / link.available_bps >= plan.cct_s * (1 - 2 * _OPTIMAL_GAP):
            ends = [names[network.nodes[end].id] for end in (link.source, link.target)]
            name = (" - " if shared else " > ").join(ends if forwards else reversed(ends))
            rows.append(
                (name, str(index), format_rate(link.available_bps), f"{len(carried):,}", format_size(sum(carried)))
            )
    return rows


def _print_totals(console: Console, plan: Plan) -> None:
    bound = f"the lower bound of {format_duration(plan.lower_bound_s)}"
    verdict = f"optimal: it meets {bound}" if plan.gap < _OPTIMAL_GAP else f"{_percent(plan.gap)} above {bound}"
    console.print(Text.assemble((f"CCT {format_duration(plan.cct_s)}", "bold"), f", {verdict}"))
    flows = f"{len(plan.flows):,} flow{'s' * (len(plan.flows) != 1)}"
    size = format_size(sum(flow.bytes for flow in plan.flows))
    console.print(f"{flows}, {size}, {format_rate(plan.allocated_bps)} allocated, {plan.mean_hops:.2f} hops on average")
    console.print(f"Planned by {plan.algorithm} in {format_duration(plan.solve_s)}")


def _percent(gap: float) -> str:
    return "<0.01%" if _OPTIMAL_GAP <= gap < 1e-4 else f"{gap:.2%}"
