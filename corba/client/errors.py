"""What can go wrong in asking a controller."""

from corba.errors import CorbaError


class NoControllerError(CorbaError):
    """No controller answered. The message says where the client looked."""


class RefusedError(CorbaError):
    """The controller turned the request down, with an HTTP `status` and the `field` at fault, if one is."""

    def __init__(self, detail: str, status: int, field: str | None) -> None:
        super().__init__(detail, status, field)
        self.detail = detail
        self.status = status
        self.field = field

    def __str__(self) -> str:
        return self.detail
