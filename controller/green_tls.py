"""Keeps one TLS connection's failure from ending others under `ryu-manager`.

From OpenSSL 3.4 on, Python leaves a failed system call in OpenSSL's queue of errors. Green threads share that queue, so
the next to wait for data would be told of the failure too (CPython's issue 148594).
"""

import ssl
import sys
from contextlib import suppress
from functools import cache
from typing import Any


@cache
def isolate_failures() -> None:
    """It covers REST, agents and switches alike, and does nothing without eventlet."""
    if not (green := sys.modules.get("eventlet.green.ssl")):
        return
    call, context = green.GreenSSLSocket._call_trampolining, ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)

    def call_and_clear(*arguments: Any, **keywords: Any) -> Any:
        try:
            return call(*arguments, **keywords)
        except OSError as error:
            if not isinstance(error, ssl.SSLError):  # which has emptied the queue
                with suppress(ssl.SSLError):
                    context.set_ciphers("none")  # Python has no call to empty it, but does so when this one fails
            raise

    green.GreenSSLSocket._call_trampolining = call_and_clear
