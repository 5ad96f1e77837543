"""Who may ask what: the token, and the rules that keep other sites' web pages out."""

import hmac
import re
from dataclasses import dataclass
from ipaddress import ip_address

from flask import Request

from controller.api.service import RefusalError

SAFE_METHODS = ("GET", "HEAD", "OPTIONS")


@dataclass(frozen=True)
class Access:
    """The rules of a server that listens on `host`, which is loopback if there is no token."""

    host: str
    token: str | None

    def check(self, request: Request, *, public: bool) -> None:
        """Raise RefusalError unless the request may go on. A public route needs no token, but refuses a wrong one."""
        if not self.token:
            self._check_host(request)
        elif not self.trusts(request) and (not public or "Authorization" in request.headers):
            raise RefusalError(401, 'the token is missing or wrong; send "Bearer TOKEN"', "Authorization")
        if request.method not in SAFE_METHODS and _is_cross_origin(request):
            raise RefusalError(403, "a web page from another origin may not change anything here", "Origin")

    def trusts(self, request: Request) -> bool:
        """Whether the request holds the token, or none is needed."""
        if not self.token:
            return True
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        return scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode(), self.token.encode())

    def _check_host(self, request: Request) -> None:
        # A site that points its own name at 127.0.0.1 (DNS rebinding) is same-origin to a browser: only Host tells.
        name = re.sub(r":\d*$", "", request.headers.get("Host", self.host)).strip("[]").lower()
        if name in ("localhost", self.host.lower()):
            return
        try:
            ip_address(name)
        except ValueError:
            cause = f'without a token, the controller answers only to localhost or its address, not "{name}"'
            raise RefusalError(403, cause, "Host") from None


def _is_cross_origin(request: Request) -> bool:
    """Browsers set these headers and pages cannot; other clients send neither."""
    if site := request.headers.get("Sec-Fetch-Site"):
        return site not in ("same-origin", "none")
    origin = request.headers.get("Origin")
    return origin is not None and origin.partition("://")[2] != request.headers.get("Host")
