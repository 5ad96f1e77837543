"""The jobs that agents see, and why one of them, or one that is not listed, may go unscheduled."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from ipaddress import IPv4Address

from controller.api.service import Document
from controller.coflows.registration.bursts import Bursts
from controller.fabric.fabric import Fabric
from corba.agent.protocol import Job, JobSeen

_MOST_NAMED = 16


def jobs_document(fabric: Fabric, bursts: Bursts) -> Document:
    seen = defaultdict[Job, dict[str, JobSeen]](dict)
    for agent in fabric.agents.by_address.values():
        for each in agent.jobs:
            seen[Job(each["name"], each["uid"])][agent.address] = each
    jobs = [
        job._asdict()
        | {
            "hosts": sorted(seen[job], key=IPv4Address),
            "processes": sum(each["processes"] for each in seen[job].values()),
            "connections": sum(each["connections"] for each in seen[job].values()),
            "coflow_count": bursts.count(job),
            "coflow": bursts.live.get(job),
            "reason": "; ".join(_troubles(seen[job], bursts.count(job), fabric)) or None,
        }
        for job in sorted(seen.keys() | bursts.live.keys())
    ]
    return {"jobs": jobs, "warnings": list(_blind_spots(fabric))}


def named(addresses: Iterable[str]) -> str:
    """
    >>> named(["10.0.0.10", "10.0.0.9"])
    '10.0.0.9, 10.0.0.10'
    """
    ordered = sorted(addresses, key=IPv4Address)
    more = f" and {len(ordered) - _MOST_NAMED:,} more" if len(ordered) > _MOST_NAMED else ""
    return ", ".join(ordered[:_MOST_NAMED]) + more


def _troubles(by_host: Mapping[str, JobSeen], coflow_count: int, fabric: Fabric) -> Iterable[str]:
    peers, hosts = {peer for each in by_host.values() for peer in each["peers"]}, fabric.addresses
    others = {peer for peer in peers - by_host.keys() if peer in hosts}
    if lacking := others - fabric.agents.by_address.keys():
        yield f"it talks to {named(lacking)}, where no agent runs, so what is sent from there is not scheduled"
    if unnamed := others - lacking:
        yield (
            f"it talks to {named(unnamed)}, where no process of this user has the variable; "
            "pass it on, if the job sends from there too"
        )
    if coflow_count or not by_host:
        return
    if means := " and ".join(sorted({means for each in by_host.values() for means in each["other_means"]})):
        yield f"it uses {means}, and only TCP is scheduled"
    if not peers:
        yield "it has no TCP connection to another host, over IPv4 and from an agent's interface"
    elif not any(peer in hosts for peer in peers):
        yield "its connections lead to no host that the controller knows"
    else:
        yield "so far it has sent too little over TCP to matter"


def _blind_spots(fabric: Fabric) -> Iterable[str]:
    agents, by_note = fabric.agents.by_address, defaultdict(list)
    if lacking := [address for address in fabric.addresses if "." in address and address not in agents]:
        yield f"no agent runs on {named(lacking)}, so no job is seen there; start corba-agent"
    elif not agents:
        yield "no agent has connected, so no job is seen; start corba-agent on each host"
    for agent in agents.values():
        by_note[agent.jobs_note].append(agent.address)
    yield from (f"on {named(addresses)}, {note}" for note, addresses in by_note.items() if note)
