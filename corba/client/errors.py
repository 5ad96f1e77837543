"""What can go wrong in asking a controller."""

from corba.errors import CorbaError


class NoControllerError(CorbaError):
    """No controller answered. The message says where the client looked."""


class RefusedError(CorbaError):
    """The controller turned the request down, with an HTTP `status` and the `field` at fault, if one is.

    If it refused a deadline, `earliest_deadline_s` is the earliest that it could have promised.
    If it was only too busy, `retry_after_s` is when to ask again.
    """

    def __init__(
        self,
        detail: str,
        status: int,
        field: str | None,
        earliest_deadline_s: float | None = None,
        retry_after_s: float | None = None,
    ) -> None:
        super().__init__(detail, status, field, earliest_deadline_s, retry_after_s)
        self.retry_after_s = retry_after_s
        self.earliest_deadline_s = earliest_deadline_s
        self.detail = detail
        self.status = status
        self.field = field

    def __str__(self) -> str:
        return self.detail
