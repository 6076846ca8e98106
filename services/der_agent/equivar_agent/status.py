"""The agent's own `/health` and `/v1/status`, with no web framework to keep it small."""

import json
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from typing import Any

from equivar.web.guard import Guard
from equivar.web.problems import Message, Problem, Receive, Scope, Send

Status = Callable[[], dict[str, Any]]


def serve_status(listener: socket.socket, status: Status, token: str | None) -> None:
    """Serve in the background, behind the same guard as the services."""

    async def routes(scope: Scope, receive: Receive, send: Send) -> None:
        content = {"/health": lambda: {"status": "ok"}, "/v1/status": status}.get(scope["path"])
        if content is None:
            problem = Problem(404, "An agent serves /health and /v1/status.")
            return await problem(scope, receive, send)
        headers = [(b"content-type", b"application/json")]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": json.dumps(content()).encode()})

    app = Guard(routes, token=token, max_body_bytes=0)

    class Handler(BaseHTTPRequestHandler):
        timeout = 2

        def do_GET(self) -> None:
            path, _, query = self.path.partition("?")
            headers = [(key.lower().encode(), text.encode()) for key, text in self.headers.items()]
            scope = {"type": "http", "method": "GET", "path": path, "headers": headers}
            with suppress(StopIteration):  # nothing in it ever waits, so it needs no event loop
                app(scope | {"query_string": query.encode()}, self._receive, self._send).send(None)

        def log_message(self, format: str, *args: Any) -> None:
            """Health checks would fill the log."""

        async def _receive(self) -> Message:
            return {"type": "http.request"}

        async def _send(self, message: Message) -> None:
            if "status" in message:
                self.send_response(message["status"])
                for name, value in message["headers"]:
                    self.send_header(name.decode(), value.decode())
                self.end_headers()
            self.wfile.write(message.get("body", b""))

    def serve() -> None:
        while True:
            connection, address = listener.accept()
            with connection, suppress(OSError, ValueError):
                Handler(connection, address, None)  # type: ignore[arg-type]

    threading.Thread(target=serve, name="status", daemon=True).start()
