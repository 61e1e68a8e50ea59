"""HTTP, on loopback only."""

from __future__ import annotations

import socket
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import TCPServer
from typing import Any

from keygrove.errors import InputError
from keygrove.sandbox.wire import HttpReply, HttpRequest

HOST = "127.0.0.1"
WARNING = "This is the keygrove sandbox: a local stand-in for AWS, not for real secrets."
#: DynamoDB's own limit, the largest of the services here.
_BODY_LIMIT = 16 << 20


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Server

    def do_GET(self) -> None:
        self._send(HttpReply(200, "text/plain", f"{WARNING}\n".encode()), str(uuid.uuid4()))

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal():
            self.send_error(HTTPStatus.LENGTH_REQUIRED)
        elif float(length) > _BODY_LIMIT:
            self.send_error(HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        else:
            headers = {name.lower(): value for name, value in self.headers.items()}
            request = HttpRequest(self.path, headers, self.rfile.read(int(length)))
            request_id = str(uuid.uuid4())
            self._send(self.server.answer(request, request_id), request_id)

    def _send(self, reply: HttpReply, request_id: str) -> None:
        # One write, so that the client wakes once.
        head = (
            f"HTTP/1.1 {reply.status} {HTTPStatus(reply.status).phrase}\r\n"
            f"Content-Type: {reply.content_type}\r\nContent-Length: {len(reply.body)}\r\n"
            f"x-amzn-RequestId: {request_id}\r\n\r\n"
        )
        self.wfile.write(head.encode() + reply.body)

    def log_message(self, format: str, *args: Any) -> None:
        """The trail is the log."""


class Server(TCPServer):
    """A thread for each connection. Unlike `serve_forever`, which polls, it stops at once."""

    allow_reuse_address = True
    request_queue_size = 256

    def __init__(self, port: int, answer: Callable[[HttpRequest, str], HttpReply]) -> None:
        try:
            super().__init__((HOST, port), _Handler)
        except (OSError, OverflowError) as error:
            raise InputError(f"Cannot serve on port {port}: {error}.", advice="Choose another.") from error
        self.answer = answer
        self.port: int = self.socket.getsockname()[1]
        self._stopping = False
        self._connections: dict[socket.socket, threading.Thread] = {}
        self._listener = threading.Thread(target=self._listen, name="sandbox", daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        while not self._stopping:
            self.handle_request()

    def process_request(self, request: Any, client_address: Any) -> None:
        thread = threading.Thread(target=self._converse, args=(request, client_address), daemon=True)
        self._connections[request] = thread
        thread.start()

    def _converse(self, connection: socket.socket, address: Any) -> None:
        try:
            with suppress(OSError):
                self.finish_request(connection, address)
        finally:
            self.shutdown_request(connection)
            del self._connections[connection]

    def stop(self) -> None:
        self._stopping = True
        socket.create_connection((HOST, self.port)).close()
        self._listener.join()
        self.server_close()
        for connection, thread in self._connections.copy().items():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            thread.join()
