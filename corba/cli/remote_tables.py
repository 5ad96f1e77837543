"""A controller's coflows and network as tables for a terminal."""

from collections.abc import Callable, Sequence

from corba.cli.output import make_table, plain_console
from corba.coflow import UNKNOWN
from corba.documents import CoflowStatus, CoflowSummary, Drains, Edge, FlowStatus, Jobs, Topology, known_bytes
from topology.text.places import printable
from topology.units import format_duration, format_rate, format_size

_MOST_FLOWS = 40


def print_coflows(coflows: Sequence[CoflowSummary]) -> None:
    rows = [
        (
            coflow["id"],
            coflow["name"] or "-",
            coflow["state"],
            f"{coflow['flow_count']:,}",
            _size(coflow),
            _delivered(coflow),
            _duration(coflow.get("eta_s")),
            _duration(coflow["cct_s"]),
            _duration(coflow["measured_cct_s"]),
            str(coflow.get("rank") or ""),
        )
        for coflow in coflows
    ]
    headings = ["Id", "Name", "State", "Flows", "Size", "Delivered", "Time left", "Planned CCT", "Measured", "Rank"]
    plain_console().print(make_table(headings, rows, left=headings[:3]) if rows else "No coflows.")
    for coflow in coflows:
        if coflow["state"] == "active" and coflow["reason"]:
            print(printable(f"{coflow['id']}: {coflow['reason']}"))


def print_coflow(coflow: CoflowStatus, find_topology: Callable[[], Topology] | None = None) -> None:
    """The flows, and last the outcome, which then stays on the screen. The topology is for naming links."""
    console = plain_console()
    rows = [
        (
            _end(flow["src"], flow["src_port"]),
            _end(flow["dst"], flow["dst_port"]),
            _size(flow),
            _delivered(flow),
            "done" if flow["done"] else format_rate(flow["pace_bps"]) if flow["pace_bps"] else "paused",
            ", ".join(flow["enforced_by"]) or "-",
        )
        for flow in coflow["flows"][:_MOST_FLOWS]
    ]
    headings = ["From", "To", "Size", "Delivered", "Pace", "Held by"]
    console.print(make_table(headings, rows, left=("From", "To", "Held by")))
    if (left := len(coflow["flows"]) - _MOST_FLOWS) > 0:
        console.print(f"and {left:,} more; --json lists them all")
    console.print()
    print_outcome(coflow, find_topology() if find_topology and coflow.get("held_up_by") else None)


def print_outcome(coflow: CoflowSummary, topology: Topology | None = None) -> None:
    name = f" ({coflow['name']})" if coflow["name"] else ""
    measured = "" if coflow["measured_cct_s"] is None else f" in {_duration(coflow['measured_cct_s'])}"
    reason = f": {coflow['reason']}" if coflow["reason"] else ""
    print(printable(f"Coflow {coflow['id']}{name}: {coflow['state']}{measured}{reason}"))
    whole = "an unknown size" if known_bytes(coflow) is None else _size(coflow)
    left = f", {time_left(coflow)}" if time_left(coflow) else ""
    bound = "" if coflow["lower_bound_s"] is None else f", and the lower bound is {_duration(coflow['lower_bound_s'])}"
    planned = "guessed" if known_bytes(coflow) is None else "planned"
    print(
        f"{_delivered(coflow)} of {whole} delivered{left}; "
        f"{coflow['algorithm']} {planned} a CCT of {_duration(coflow['cct_s'])}{bound}"
    )
    if rank := coflow.get("rank"):
        print(f"Rank {rank:,} in the order")
    for ahead in coflow.get("held_up_by", ()):
        name = f" ({ahead['name']})" if ahead["name"] else ""
        delay = format_duration(float(f"{ahead['seconds']:.2g}"))
        print(printable(f"Held up by {ahead['id']}{name} for about {delay}{_on_link(ahead['link'], topology)}"))
    if terms := _terms(coflow):
        print(printable(f"Terms: {'; '.join(terms)}"))


def _on_link(position: int | None, topology: Topology | None) -> str:
    if position is None or not topology or position >= len(topology["edges"]):
        return ""
    names, edge = _names(topology), topology["edges"][position]
    return f", on the link from {names[edge['source']]} to {names[edge['target']]}"


def _names(topology: Topology) -> dict[str, str]:
    return {node["id"]: node.get("label") or node["id"] for node in topology["nodes"]}


def print_drains(drains: Drains, topology: Topology) -> None:
    names = _names(topology)
    for drain in drains["drains"]:
        ends = [names.get(end, end) for end in (drain["node"], drain["other"]) if end]
        what = f"the link between {' and '.join(ends)}" if drain["other"] else f"switch {ends[0]}"
        print(printable(f"Drained: {what}"))
        for warning in drain["warnings"]:
            print(printable(f"Warning: {what}: {warning}"))
    if not drains["drains"]:
        print("Nothing is drained.")


def _terms(coflow: CoflowSummary) -> list[str]:
    """Release 0.1.0 gives none."""
    weight, deadline_s, after = coflow.get("weight", 1), coflow.get("deadline_s"), coflow.get("after")
    standing = (coflow.get("deadline_state") or "withdrawn").replace("_", " ")
    return [
        *([f"owner {coflow['owner']}"] if coflow.get("owner") else []),
        *([f"weight {weight:g}"] if weight != 1 else []),
        *([f"deadline {format_duration(deadline_s)}, {standing}"] if deadline_s else []),
        *([f"after {', '.join(after)}"] if after else []),
        *(["repeats, so the size and times are those of one round"] if coflow.get("repeats") else []),
    ]


def time_left(coflow: CoflowSummary) -> str:
    """The controller's forecast in words, or nothing if it has none. Release 0.1.0 never has."""
    eta_s = coflow.get("eta_s")
    return "" if eta_s is None else f"about {format_duration(float(f'{eta_s:.2g}'))} left"


def print_jobs(seen: Jobs) -> None:
    rows = [
        (
            job["name"],
            str(job["uid"]),
            *(f"{count:,}" for count in (len(job["hosts"]), job["processes"], job["connections"], job["coflow_count"])),
            job["coflow"] or "-",
        )
        for job in seen["jobs"]
    ]
    headings = ["Job", "User", "Hosts", "Processes", "Connections", "Coflows", "Sending as"]
    if rows:
        plain_console().print(make_table(headings, rows, left=("Job", "Sending as")))
    else:
        print(
            "No agent sees a process with CORBA_JOB. It must be set when the process starts, on each host that sends."
        )
    for job in seen["jobs"]:
        if job["reason"]:
            print(printable(f"{job['name']}: {job['reason']}"))
    for warning in seen["warnings"]:
        print(printable(f"Warning: {warning}"))


def print_topology(topology: Topology) -> None:
    """Each direction of each link, what is amiss with any switch, and which hosts have an agent."""
    console = plain_console()
    switches = [node for node in topology["nodes"] if node["kind"] == "switch"]
    names = {switch["id"]: switch.get("label") or switch["id"] for switch in switches}
    if topology["edges"]:
        headings = ["From", "To", "Capacity", "Read from", "Available", "Scheduled", "Load"]
        rows = [_edge_row(edge, names) for edge in topology["edges"]]
        console.print(make_table(headings, rows, left=("From", "To", "Read from")), "")
    for switch in switches:
        for warning in switch["warnings"]:
            print(printable(f"{names[switch['id']]}: {warning}"))
    drained = {frozenset((edge["source"], edge["target"])) for edge in topology["edges"] if edge.get("drained")}
    if drained:
        print(f"Drained links: {len(drained):,}; corba drain lists them")
    hosts = [node for node in topology["nodes"] if node["kind"] == "host"]
    for host in hosts:
        if note := host.get("agent_note"):
            print(printable(f"{host['id']}: {note}"))
    if with_agent := [host["id"] for host in hosts if host.get("agent")]:
        without = [host["id"] for host in hosts if not host.get("agent")]
        print(
            f"Hosts with an agent: {', '.join(with_agent)}" + f"\nHosts with none: {', '.join(without)}" * bool(without)
        )
    links = len(topology["edges"])
    print(f"Switches: {len(switches):,}; hosts: {len(hosts):,}; links, each direction counted: {links:,}")


def _edge_row(edge: Edge, names: dict[str, str]) -> tuple[str, ...]:
    return (
        _end(names.get(edge["source"], edge["source"]), edge["source_port"]),
        _end(names.get(edge["target"], edge["target"]), edge["target_port"]),
        format_rate(edge["capacity"]),
        edge["capacity_source"],
        *map(format_rate, (edge["available"], edge["scheduled_bps"], edge["load_bps"])),
    )


def _end(node: str, port: int | None) -> str:
    return node if port is None else f"{node}:{port}"


def _size(sent: CoflowSummary | FlowStatus) -> str:
    return UNKNOWN if known_bytes(sent) is None else format_size(sent["bytes"])


def _delivered(sent: CoflowSummary | FlowStatus) -> str:
    """A percentage, or the bytes themselves where the size is unknown or has been outrun."""
    if known_bytes(sent) is None or sent["delivered_bytes"] > sent["bytes"]:
        return format_size(sent["delivered_bytes"])
    return f"{100 * sent['delivered_bytes'] // sent['bytes'] if sent['bytes'] else 100}%"


def _duration(duration_s: float | None) -> str:
    return "-" if duration_s is None else format_duration(duration_s)
