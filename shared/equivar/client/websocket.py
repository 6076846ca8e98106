"""A blocking WebSocket with no thread of its own, as a hand-over between threads costs a round."""

import socket
from collections import deque

from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.protocol import State
from websockets.uri import parse_uri

from equivar.client.http import TIMEOUT_S, Service


class WebSocket:
    """Raises `OSError` when the connection fails or ends."""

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
