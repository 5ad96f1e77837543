"""The HTTP server of REST and the dashboard."""

import operator
import socket
import threading
from ipaddress import ip_address
from typing import Any

from controller.api.access import Access
from controller.api.cheroot_server import CherootServer
from controller.api.flask_app import create_app
from controller.api.service import Service
from controller.api.tls import Certificate, TlsAdapter
from controller.api.tokens import Tokens
from controller.notices import Alarm
from controller.workers import Offload
from topology.errors import InputError


class ApiServer:
    """Serves REST and the dashboard. It binds at once, and raises OSError if the port is taken.

    `offload(function, *arguments)` runs parsing and layout, which on green threads would stall the others.
    """

    def __init__(
        self,
        service: Service,
        host: str,
        port: int,
        tokens: Tokens | None = None,
        tls: Certificate | None = None,
        *,
        offload: Offload = operator.call,
        alarm: Alarm = lambda *_: None,
    ) -> None:
        adapter = TlsAdapter(tls) if tls else None
        family, address = _resolve(host, port)
        self.access = Access(host, tokens or {}, ip_address(address[0]).is_loopback)
        self.access.check_tokens(self.access.tokens)
        listener = socket.create_server(address, family=family)
        self.port: int = listener.getsockname()[1]
        self._cheroot = CherootServer(listener, create_app(service, self.access, offload), adapter, alarm)
        self._cheroot.prepare()

    def start(self) -> None:
        threading.Thread(target=self._cheroot.serve, name="rest", daemon=True).start()

    def stop(self) -> None:
        """Free the port, and give requests under way a second to finish."""
        self._cheroot.stop()


def _resolve(host: str, port: int) -> tuple[socket.AddressFamily, Any]:
    try:
        found = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)
    except (socket.gaierror, UnicodeError):
        raise InputError("api_listen", f'"{host}" is not an address or a known host name') from None
    family, *_, address = min(found)  # IPv4, if the name has both
    return family, address
