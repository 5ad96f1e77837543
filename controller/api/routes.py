"""The table of REST routes, from which both the Flask app and the OpenAPI document are made."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from controller.api.inputs import Draining, Listing, Parameters, Planning, Registering, Undraining
from controller.api.service import Document, Service
from controller.api.tokens import Right
from corba.agent import protocol
from corba.coflow import Coflow
from corba.documents import Alive, CoflowPage, CoflowStatus, Drains, Health, Jobs, LivePlan, Topology

COFLOW_PATH = "/v1/coflows/{id}"


@dataclass(frozen=True)
class Lane:
    """Requests of which only `size` may be under way. The rest are refused at once, and so hold no connection."""

    name: str
    size: int


# What ends a coflow, keeps it alive or monitors the controller has no lane, and so is never refused for overload.
PLANNING = Lane("registrations and plans", 256)
OTHER = Lane("reads and resizes", 256)
AGENTS = Lane("agents", 64)  # only until each is let in
LANES = PLANNING, OTHER, AGENTS


@dataclass(frozen=True)
class Route:
    """One operation. `answer` takes the service, then by keyword the id, parameters and coflow that the route has."""

    method: str
    path: str
    name: str
    summary: str
    answer: Callable[..., Document | bytes]
    document: Any  # the type of the JSON answer; None for plain text
    right: Right  # that its caller must have
    status: int = 200
    parameters: type[Parameters] = Parameters
    takes_coflow: bool = False
    takes_terms: bool = False
    upgrades: bool = False  # to an agent's connection, so `answer` also takes the `peer` that asks
    lane: Lane | None = OTHER
    refusals: dict[int, str] = field(default_factory=dict)
    anonymous: Callable[[Service], Alive] | None = None  # answers those without the right, who are otherwise refused


def _register(service: Service, coflow: Coflow, algorithm: str | None, idempotency_key: str | None) -> Document:
    return service.register(coflow, algorithm, idempotency_key)


def _list(service: Service, state: str | None, before: str | None, limit: int, name: str | None) -> Document:
    page = service.coflows(state, before, limit, name)
    return {"coflows": page.coflows, "next": page.next}


_UNKNOWN = {404: "There is no such coflow."}
_ENDED = _UNKNOWN | {409: "The coflow has already ended another way."}
_NO_SWITCH = {404: "There is no such switch or link.", 422: "It is a host, which has no other way."}
_UNREADABLE = {413: "The coflow is past a limit.", 415: "The body is not JSON, YAML or CSV."}
_UNPLANNABLE = _UNREADABLE | {
    422: "No path joins a flow's hosts.",
    429: "The controller holds as many live coflows or flows as it can.",
}
_UNREGISTRABLE = {
    409: "The switches could not tell a flow from another live one, or it comes after a coflow that cannot complete.",
    422: "No path joins a flow's hosts, its deadline cannot be promised, or its key was used for another request.",
}

ROUTES = (
    Route(
        "POST",
        "/v1/coflows",
        "register",
        "Register a coflow. It is stored, and either waiting, or active with every rule confirmed.",
        _register,
        CoflowStatus,
        "submit",
        status=201,
        parameters=Registering,
        takes_coflow=True,
        lane=PLANNING,
        refusals=_UNPLANNABLE | _UNREGISTRABLE,
    ),
    Route("GET", "/v1/coflows", "list", "List coflows, newest first.", _list, CoflowPage, "read", parameters=Listing),
    Route(
        "GET",
        COFLOW_PATH,
        "show",
        "Show a coflow and its flows.",
        lambda service, id: service.coflow(id),
        CoflowStatus,
        "read",
        refusals=_UNKNOWN,
    ),
    Route(
        "POST",
        f"{COFLOW_PATH}/renew",
        "renew",
        "Say that the owner of a coflow that repeats is alive, so that it outlasts a long pause.",
        lambda service, id: service.renew(id, None),
        CoflowStatus,
        "submit",
        lane=None,
        refusals=_UNKNOWN | {409: "It has ended, or does not repeat."},
    ),
    Route(
        "PUT",
        COFLOW_PATH,
        "resize",
        "Renew a coflow that repeats, and give it new sizes.",
        lambda service, id, coflow: service.renew(id, coflow),
        CoflowStatus,
        "submit",
        takes_coflow=True,
        refusals=_UNKNOWN | _UNREADABLE | {409: "It has ended, does not repeat, or differs in more than sizes."},
    ),
    Route(
        "PATCH",
        COFLOW_PATH,
        "reweight",
        "Give a live coflow another weight. The answer has its new place.",
        lambda service, id, weight: service.reweight(id, weight),
        CoflowStatus,
        "submit",
        takes_terms=True,
        refusals=_UNKNOWN | {409: "It has ended.", 413: "The body is too long.", 415: "The body is not JSON."},
    ),
    Route(
        "POST",
        f"{COFLOW_PATH}/flows",
        "addFlows",
        "Add flows to a live coflow. Those that it has already are not added twice.",
        lambda service, id, coflow: service.add_flows(id, coflow),
        CoflowStatus,
        "submit",
        takes_coflow=True,
        lane=PLANNING,
        refusals=_UNKNOWN
        | _UNPLANNABLE
        | {409: "It has ended or has a deadline, or the switches could not tell a flow from another live one."},
    ),
    Route(
        "POST",
        f"{COFLOW_PATH}/complete",
        "complete",
        "Say that a coflow is sent.",
        lambda service, id: service.complete(id),
        CoflowStatus,
        "submit",
        lane=None,
        refusals=_ENDED,
    ),
    Route(
        "DELETE",
        COFLOW_PATH,
        "cancel",
        "Cancel a coflow.",
        lambda service, id: service.cancel(id),
        CoflowStatus,
        "submit",
        lane=None,
        refusals=_ENDED,
    ),
    Route(
        "POST",
        "/v1/plans",
        "plan",
        "Plan a coflow on the live network, and install nothing.",
        lambda service, coflow, algorithm: service.plan(coflow, algorithm),
        LivePlan,
        "submit",
        parameters=Planning,
        takes_coflow=True,
        lane=PLANNING,
        refusals=_UNPLANNABLE,
    ),
    Route(
        "GET",
        "/v1/topology",
        "topology",
        "Show the live network.",
        lambda service: service.topology(),
        Topology,
        "read",
    ),
    Route("GET", "/v1/drains", "drains", "List what is drained.", lambda service: service.drains(), Drains, "read"),
    Route(
        "POST",
        "/v1/drains",
        "drain",
        "Move all traffic that can go elsewhere off a switch, or off the links between two.",
        lambda service, node, other: service.drain(node, other),
        Drains,
        "operate",
        parameters=Draining,
        refusals=_NO_SWITCH | {409: "The network has no OpenFlow."},
    ),
    Route(
        "DELETE",
        "/v1/drains",
        "undrain",
        "Undo a drain.",
        lambda service, node, other: service.undrain(node, other),
        Drains,
        "operate",
        parameters=Undraining,
        refusals=_NO_SWITCH | {409: "It is a part of another drain, or has one as a part."},
    ),
    Route("GET", "/v1/jobs", "jobs", "Show the jobs that agents see.", lambda service: service.jobs(), Jobs, "read"),
    Route(
        "GET",
        protocol.PATH,
        "agent",
        f"With `Upgrade: {protocol.PROTOCOL}`, become the agent of the host with this address. Without, only ask.",
        lambda service, id, peer: service.welcome(id, peer),
        protocol.Welcome,
        "report",
        upgrades=True,
        lane=AGENTS,
        refusals={
            403: "The request comes from another host of the network.",
            404: "There is no such host.",
            409: "The host has an agent, which connects from elsewhere.",
            426: "The controller does not speak this version.",
            429: "The controller serves as many agents as it can.",
        },
    ),
    Route(
        "GET",
        "/healthz",
        "health",
        "Check on the controller. Without a token to read, only the status is given.",
        lambda service: service.health(),
        Health | Alive,
        "read",
        lane=None,
        anonymous=lambda service: Alive(status=service.health()["status"]),
    ),
    Route(
        "GET",
        "/metrics",
        "metrics",
        "Give the Prometheus metrics.",
        lambda service: service.metrics(),
        None,
        "read",
        lane=None,
    ),
)
