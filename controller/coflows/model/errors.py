"""Why a request about a coflow is turned down."""

from corba.reading.terms import MAX_DEADLINE_S


class CoflowError(Exception):
    """`place` is the part of the request at fault, if one is."""

    def __init__(self, cause: str, place: str = "") -> None:
        super().__init__(f"{place}: {cause}" if place else cause)
        self.cause = cause
        self.place = place


class UnknownCoflowError(CoflowError):
    """It comes after a coflow that we do not know."""


class DeadlineError(CoflowError):
    """Its deadline cannot be promised. With a `hindrance`, none can."""

    def __init__(self, deadline_s: float, earliest_s: float, hindrance: str | None = None) -> None:
        self.earliest_s = earliest_s if earliest_s <= MAX_DEADLINE_S and not hindrance else None
        offer = (
            f"the earliest that could be now is {earliest_s:.12g} s"
            if self.earliest_s
            else hindrance or "ask again once others have ended"
        )
        super().__init__(f"{deadline_s:g} s cannot be promised; {offer}", "deadline_s")


class UnknownHostError(CoflowError):
    """A flow's end is no host of this network."""


class ConflictError(CoflowError):
    """It clashes with a live flow, or comes after a coflow that will never complete."""


class NoPathError(CoflowError):
    """No path joins a flow's hosts."""


class ReusedKeyError(CoflowError):
    """The idempotency key belongs to another request."""


class FullError(CoflowError):
    """The controller holds as many live coflows or flows as it can."""


class UnavailableError(CoflowError):
    """The solver, the database or a switch has failed, and a later try may succeed."""
