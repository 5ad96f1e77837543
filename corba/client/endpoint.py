"""Where the controller is, and one HTTP exchange with it. http.client follows no proxy setting and no redirect."""

import json
import os
import re
import socket
import ssl
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from pathlib import Path
from random import uniform
from typing import Any
from urllib.parse import urlsplit

from corba.client.errors import NoControllerError, RefusedError
from topology.errors import InputError

FilePath = str | os.PathLike[str]

DEFAULT_URL = "http://127.0.0.1:8080"
_CONNECT_TIMEOUT_S = 3.0
_FIRST_BACKOFF_S = 0.1
_PASSING_STATUSES = (502, 503, 504)
_VISIBLE_ASCII = re.compile(r"[!-~]+")


@dataclass(frozen=True)
class Endpoint:
    """It holds no connection, so threads may share it, and it survives a fork or a pickle."""

    url: str
    token: str | None = field(repr=False)
    ca_file: FilePath | None
    timeout_s: float
    retries: int

    def ask(self, method: str, target: str, body: object = None, headers: Mapping[str, str] | None = None) -> Any:
        """The controller's JSON answer. Only for requests that are safe to repeat."""
        data = None if body is None else json.dumps(body).encode()
        deadline_s = time.monotonic() + self.timeout_s
        attempt = 0
        while True:
            try:
                return self._exchange(method, target, data, dict(headers or {}), deadline_s)
            except (OSError, HTTPException, RefusedError) as error:
                if self.retries and isinstance(error, RefusedError) and error.retry_after_s:
                    backoff_s = error.retry_after_s * uniform(1, 2)  # to wait for room uses up no retry
                else:
                    backoff_s = _FIRST_BACKOFF_S * 2**attempt * uniform(1, 1.5)
                    attempt += 1
                if attempt <= self.retries and may_pass(error) and time.monotonic() + backoff_s < deadline_s:
                    time.sleep(backoff_s)
                elif isinstance(error, RefusedError):
                    raise
                else:
                    raise NoControllerError(self._explain(error)) from error

    def dial(self, target: str, upgrade: str | None, source: str = "") -> tuple[socket.socket, Any]:
        """One GET, from the `source` address if given. The caller gets the socket, and any JSON answer.

        With `upgrade` there is none, and the socket goes on in that protocol.
        """
        parts = urlsplit(self.url)
        headers = {"Connection": "Upgrade", "Upgrade": upgrade} if upgrade else {}
        headers |= {"Authorization": f"Bearer {self.token}"} if self.token else {}
        connection = HTTPConnection(
            parts.netloc, timeout=self.timeout_s, source_address=(source, 0) if source else None
        )
        connection.port = parts.port or (443 if parts.scheme == "https" else 80)
        with closing(connection):
            try:
                connection.connect()
                if parts.scheme == "https":  # only now, as loading the authorities takes longer than a failed try
                    connection.sock = self._tls().wrap_socket(connection.sock, server_hostname=parts.hostname)
                connection.request("GET", parts.path + target, headers=headers)
                with HTTPResponse(connection.sock) as response:
                    response.begin()
                    document = None if upgrade and response.status == 101 else self._document(response)
                if upgrade and document is not None:
                    raise _StrangerError(response.status)
            except (OSError, HTTPException) as error:
                raise NoControllerError(self._explain(error)) from error
            sock, connection.sock = connection.sock, None
        return sock, document

    def _exchange(
        self, method: str, target: str, data: bytes | None, headers: dict[str, str], deadline_s: float
    ) -> Any:
        if data is not None:
            headers["Content-Type"] = "application/json"
        if self.token:
            headers["Authorization"] = f"Bearer {self.token}"
        with closing(self._connection(min(_CONNECT_TIMEOUT_S, _left_s(deadline_s)))) as connection:
            connection.connect()
            connection.sock.settimeout(_left_s(deadline_s))
            connection.request(method, urlsplit(self.url).path + target, data, headers)
            return self._document(connection.getresponse())

    def _document(self, response: HTTPResponse) -> Any:
        match response.status, response.headers.get_content_type(), _json_or_none(response.read()):
            case (200 | 201, "application/json", dict(document)):
                return document
            case (status, "application/problem+json", {"detail": str(detail)} as problem):
                mend = "; set CORBA_TOKEN or CORBA_TOKEN_FILE to the controller's token" if status == 401 else ""
                detail = f"{self.url} refused the request{mend}" if mend else detail
                times_s = problem.get("earliest_deadline_s"), problem.get("retry_after_s")
                raise RefusedError(detail, status, problem.get("field"), *times_s)
        raise _StrangerError(response.status)

    def _connection(self, timeout_s: float) -> HTTPConnection:
        parts = urlsplit(self.url)
        if parts.scheme == "http":
            return HTTPConnection(parts.netloc, timeout=timeout_s)
        return HTTPSConnection(parts.netloc, timeout=timeout_s, context=self._tls())

    def _tls(self) -> ssl.SSLContext:
        try:
            return ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise InputError(str(self.ca_file), f"cannot be read as PEM certificates ({error.strerror})") from None

    def _explain(self, error: Exception) -> str:
        match error:
            case ssl.SSLCertVerificationError():
                mend = "name its authority's certificate with --ca-file or CORBA_CA_FILE"
                return f"cannot trust the controller at {self.url} ({error.verify_message}); {mend}"
            case ssl.SSLError():
                return f"no TLS at {self.url} ({error.reason}); perhaps its URL starts with http://"
            case ConnectionResetError() if self.url.startswith("http:"):
                return f"{self.url} closed the connection with no answer; if it serves TLS, write https://"
            case TimeoutError():
                return f"no answer in time from a controller at {self.url}"
            case _StrangerError():
                cause = f"something else answers there, with HTTP {error.status}"
            case OSError():
                cause = error.strerror or str(error)
            case _:
                cause = "the answer is not whole HTTP"
        return f"no controller at {self.url} ({cause}); start corba-controller, or name one with --url or CORBA_URL"


class _StrangerError(HTTPException):
    """An answer that no controller gives."""

    def __init__(self, status: int) -> None:
        self.status = status


def find_url(url: str | None) -> str:
    """The URL given, or else the environment's, or else the default."""
    place, text = ("url", url) if url else ("CORBA_URL", os.environ.get("CORBA_URL") or DEFAULT_URL)
    try:
        parts = urlsplit(text.strip() if "://" in text else f"http://{text.strip()}")
        valid = parts.scheme in ("http", "https") and (parts.hostname or "").encode("idna") and parts.port != 0
    except ValueError:
        valid = False
    if "@" in text:
        raise InputError(place, "must not hold a user or password; give a token instead")
    if not valid or parts.query or not _VISIBLE_ASCII.fullmatch(parts.netloc + parts.path):
        raise InputError(place, f'"{text}" is not a URL such as {DEFAULT_URL}')
    return f"{parts.scheme}://{parts.netloc}{parts.path.rstrip('/')}"


def find_token(token: str | None, token_file: FilePath | None) -> str | None:
    """The first there is of: the token given, the file given, CORBA_TOKEN and CORBA_TOKEN_FILE."""
    if not token and not token_file:
        token, token_file = os.environ.get("CORBA_TOKEN"), os.environ.get("CORBA_TOKEN_FILE")
    if token:
        return _checked_token(token, "token")
    return read_token(token_file) if token_file else None


def read_token(path: FilePath) -> str:
    try:
        return _checked_token(Path(path).read_text("utf-8-sig", "replace"), str(path))
    except OSError as error:
        raise InputError(str(path), f"cannot read the token ({error.strerror})") from None


def _checked_token(text: str, place: str) -> str:
    if not _VISIBLE_ASCII.fullmatch(text.strip()):
        raise InputError(place, "a token is one word of printable ASCII")
    return text.strip()


def may_pass(error: Exception) -> bool:
    """Whether asking again could help."""
    if isinstance(error, RefusedError | _StrangerError):
        return error.status in _PASSING_STATUSES
    return not isinstance(error, ssl.SSLCertVerificationError)


def _left_s(deadline_s: float) -> float:
    return max(0.001, deadline_s - time.monotonic())


def _json_or_none(text: bytes) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return None
