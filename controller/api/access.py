"""Who may ask what: tokens, and the rules that keep other sites' web pages out."""

import re
from dataclasses import dataclass
from ipaddress import ip_address

from flask import Request

from controller.api.service import RefusalError
from controller.api.tokens import NOBODY, OPERATOR, Caller, Right, Tokens, digest
from topology.errors import InputError

SAFE_METHODS = ("GET", "HEAD", "OPTIONS")
_WHO: dict[Right, str] = {
    "read": "a reader, a submitter or an operator",
    "submit": "a submitter or an operator",
    "report": "an agent or an operator",
    "operate": "an operator",
}


@dataclass
class Access:
    """The rules of a server that listens on `host`. Only one that `is_loopback` can do without tokens."""

    host: str
    tokens: Tokens
    is_loopback: bool = True

    def check_tokens(self, tokens: Tokens) -> None:
        """Raise InputError unless it could serve with these."""
        if not (tokens or self.is_loopback):
            mend = "so set api_token_file or api_tokens too"
            raise InputError("api_listen", f"{self.host or '0.0.0.0'} is not a loopback address, {mend}")

    def admit(self, request: Request, right: Right | None) -> Caller:
        """Who asks, or else RefusalError. A route that needs no right needs no token, but refuses a wrong one."""
        if not self.tokens:
            self._check_host(request)
        caller = self.caller_with(authorization := request.headers.get("Authorization"))
        if caller is None and (right or authorization is not None):
            raise RefusalError(401, 'the token is missing or wrong; send "Bearer TOKEN"', "Authorization")
        if caller and right and not caller.may(right):
            cause = f"the token of {caller.name} has the role {caller.role}, and only {_WHO[right]} may do this"
            raise RefusalError(403, cause, "Authorization")
        if request.method not in SAFE_METHODS and _is_cross_origin(request):
            raise RefusalError(403, "a web page from another origin may not change anything here", "Origin")
        return caller or NOBODY

    def caller_with(self, authorization: str | None) -> Caller | None:
        if not (tokens := self.tokens):
            return OPERATOR
        scheme, _, given = (authorization or "").partition(" ")
        return tokens.get(digest(given.strip())) if scheme.lower() == "bearer" else None

    def allows(self, authorization: str | None, right: Right) -> bool:
        return (self.caller_with(authorization) or NOBODY).may(right)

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
