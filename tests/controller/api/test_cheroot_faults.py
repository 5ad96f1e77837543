"""Why we replace parts of cheroot. When one of these fails, cheroot has mended it, and our part can go."""

import socket
import ssl
import threading
from contextlib import contextmanager
from io import BytesIO

import pytest
from cheroot import wsgi
from cheroot.server import ChunkedRFile, DropUnderscoreHeaderReader
from cheroot.ssl.builtin import BuiltinSSLAdapter
from flask import Response

from tests.controller.api.certificates import issue_certificate


@contextmanager
def plain_cheroot(threads, tls=None):
    server = wsgi.Server(("127.0.0.1", 0), Response("ok"), numthreads=threads)
    server.ssl_adapter, server.expiration_interval = tls, 0.01
    server.prepare()
    threading.Thread(target=server.serve).start()
    try:
        yield lambda: socket.create_connection(server.bind_addr, 0.3)
    finally:
        server.stop()


def test_one_silent_client_holds_up_every_handshake(tmp_path):
    chain, key = map(str, issue_certificate(tmp_path))
    context = ssl.create_default_context(cafile=chain)
    with plain_cheroot(4, BuiltinSSLAdapter(chain, key)) as connect, connect(), pytest.raises(TimeoutError):
        context.wrap_socket(connect(), server_hostname="127.0.0.1")


def test_silent_clients_use_up_the_pool():
    with plain_cheroot(2) as connect, connect(), connect(), connect() as client:
        client.sendall(b"GET / HTTP/1.1\r\n\r\n")
        with pytest.raises(TimeoutError):
            client.recv(1)


def test_a_whole_chunk_is_held_in_memory():
    body = ChunkedRFile(BytesIO(b"100000\r\n" + bytes(2**20) + b"\r\n"), 0)
    body.read(1)
    assert len(body.buffer) == 2**20 - 1


def test_its_reader_that_drops_underscores_reads_no_header():
    with pytest.raises(TypeError):
        DropUnderscoreHeaderReader()(BytesIO(b"Host: localhost\r\n\r\n"))
