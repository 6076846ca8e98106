"""An agent's line to the grid: it joins, answers every message, and joins again after a break."""

import logging
import random
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress

from pydantic import ValidationError
from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.protocol import State
from websockets.uri import parse_uri

from equivar.client.http import TIMEOUT_S, RefusedError, Service
from equivar.errors import InputError, ServiceError
from equivar.web.credentials import agent_credential, environment_token
from equivar.wire.agent import Answer, Join, Message, Transport, Welcome

CLAIM_PATIENCE_S = 10.0
"""How long to wait for a DER that is taken. Its holder may be a process not yet seen to be dead."""

_JSON = {"content-type": "application/json"}
# These run in every round, where the models' own wrappers cost as much as the work.
_encode, _decode = (
    Answer.__pydantic_serializer__.to_json,
    Message.__pydantic_validator__.validate_json,
)
_log = logging.getLogger(__name__)


class _BrokenError(Exception):
    """The line failed, as opposed to the code that answers."""


def back_off_s(failures: int) -> float:
    """From 0.1 s up to 2 s, spread so that a fleet does not come back all at once."""
    return min(0.1 * 1.6 ** min(failures, 10), 2.0) * random.uniform(0.7, 1.0)


class WebSocket:
    """Blocking, with no thread of its own, as a hand-over between threads costs a round.

    Raises `OSError` when the connection fails or ends.
    """

    def __init__(self, service: Service, path: str) -> None:
        uri = parse_uri("ws" + str(service.url).removeprefix("http") + path)
        self._protocol = ClientProtocol(uri, max_size=None)
        self._frames: deque[Frame] = deque()
        self._socket = socket.create_connection((uri.host, uri.port), TIMEOUT_S)
        try:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if service.tls:
                self._socket = service.tls.wrap_socket(self._socket, server_hostname=uri.host)
            request = self._protocol.connect()
            request.headers.update(service.headers)
            self._protocol.send_request(request)
            while self._protocol.state is State.CONNECTING:
                self._pump()
        except BaseException:
            self.close()
            raise

    def exchange(self, text: bytes) -> bytes:
        """Send one message and wait for the next."""
        if self._protocol.state is not State.OPEN:
            raise ConnectionError("the grid closed the WebSocket")
        self._protocol.send_text(text)
        self._write()
        message = b""
        while True:
            while not self._frames:
                self._pump()
            frame = self._frames.popleft()
            message += frame.data
            if frame.fin:
                return message

    def close(self) -> None:
        self._socket.close()

    def _write(self) -> None:
        for data in self._protocol.data_to_send():
            self._socket.sendall(data)

    def _pump(self) -> None:
        self._write()
        data = self._socket.recv(65536)
        self._protocol.receive_data(data)
        if self._protocol.handshake_exc:
            raise ConnectionError(f"{self._protocol.handshake_exc}; try the http transport")
        if not data or self._protocol.close_rcvd:
            raise ConnectionError("the grid closed the WebSocket")
        for event in self._protocol.events_received():
            if isinstance(event, Frame) and event.opcode <= Opcode.BINARY:
                self._frames.append(event)


class Link:
    def __init__(
        self, url: str, join: Join, token: str | None = None, transport: Transport = "websocket"
    ) -> None:
        token = token or environment_token()
        self.credential = token and agent_credential(token, join.ders)
        self.grid = Service(url, self.credential)
        self.welcome: Welcome | None = None
        """The terms of the session, while there is one."""
        self.stopping = threading.Event()
        self._join, self._transport = join, transport
        self._refused_since: float | None = None

    def run(self, respond: Callable[[Message], Answer]) -> None:
        """Until `stopping` is set, or the grid refuses this agent for good."""
        failures, last_cause = 0, ""
        while not self.stopping.is_set():
            started = time.monotonic()
            try:
                self._take_part(self._claim(), respond)
            except _BrokenError as error:
                failures = 0 if time.monotonic() - started > 5 else failures + 1
                if str(error) != last_cause:
                    _log.warning("Trying the grid again: %s", last_cause := str(error))
                self.stopping.wait(back_off_s(failures))

    def _claim(self) -> Welcome:
        refused_since, self._refused_since = self._refused_since, None
        try:
            response = self.grid.request("POST", "/v1/sessions", json=self._join.model_dump())
            return Welcome.model_validate_json(response.content)
        except ValidationError:
            raise InputError(f"{self.grid.url} is not an Equivar grid.") from None
        except RefusedError as error:
            if error.status == 409:
                self._refused_since = refused_since or time.monotonic()
                if time.monotonic() - self._refused_since > CLAIM_PATIENCE_S:
                    raise
            elif error.status < 500 and error.status not in (408, 429):
                raise InputError(f"{self.grid.url} refused this agent: {error}") from None
            raise _BrokenError(error) from None
        except ServiceError as error:
            raise _BrokenError(error) from None

    def _take_part(self, welcome: Welcome, respond: Callable[[Message], Answer]) -> None:
        path = f"/v1/sessions/{welcome.session}"
        self.welcome, answer, rejections = welcome, Answer(), 0
        _log.info("Joined the grid", extra={"transport": self._transport})
        with ExitStack() as stack:
            stack.callback(self._leave, path)
            exchange = None
            while not self.stopping.is_set():
                body = _encode(answer)
                try:
                    exchange = exchange or self._open(path, stack)
                    message = _decode(exchange(body))
                except (OSError, ServiceError, ValidationError) as error:
                    raise _BrokenError(error) from None
                for rejection in message.rejected:
                    if (rejections := rejections + 1).bit_count() == 1:
                        _log.warning(rejection.detail, extra={"rejections": rejections})
                answer = respond(message)

    def _open(self, path: str, stack: ExitStack) -> Callable[[bytes], bytes]:
        if self._transport == "http":
            return lambda body: self.grid.request("POST", path, content=body, headers=_JSON).content
        return stack.enter_context(closing(WebSocket(self.grid, f"{path}/socket"))).exchange

    def _leave(self, path: str) -> None:
        self.welcome = None
        with suppress(ServiceError):
            self.grid.request("DELETE", path, timeout=0.5)
