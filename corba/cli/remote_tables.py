"""A controller's coflows and network as tables for a terminal."""

from collections.abc import Sequence

from corba.cli.output import make_table, plain_console
from corba.coflow import UNKNOWN
from corba.documents import CoflowStatus, CoflowSummary, Edge, FlowStatus, Jobs, Topology, known_bytes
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
        )
        for coflow in coflows
    ]
    headings = ["Id", "Name", "State", "Flows", "Size", "Delivered", "Time left", "Planned CCT", "Measured"]
    plain_console().print(make_table(headings, rows, left=headings[:3]) if rows else "No coflows.")
    for coflow in coflows:
        if coflow["state"] == "active" and coflow["reason"]:
            print(printable(f"{coflow['id']}: {coflow['reason']}"))


def print_coflow(coflow: CoflowStatus) -> None:
    """The flows, and last the outcome, which then stays on the screen."""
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
    print_outcome(coflow)


def print_outcome(coflow: CoflowSummary) -> None:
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
    if terms := _terms(coflow):
        print(printable(f"Terms: {'; '.join(terms)}"))


def _terms(coflow: CoflowSummary) -> list[str]:
    """Release 0.1.0 gives none."""
    weight, deadline_s, after = coflow.get("weight", 1), coflow.get("deadline_s"), coflow.get("after")
    standing = (coflow.get("deadline_state") or "withdrawn").replace("_", " ")
    return [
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
