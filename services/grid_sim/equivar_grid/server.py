"""Serving a grid until a signal stops it."""

import gc
import socket

import uvicorn
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from equivar_grid.app import MAX_BODY_BYTES, create_app
from equivar_grid.service import GridService


class _WebSocket(WebSocketsSansIOProtocol):
    """Stops reading only once messages pile up. uvicorn stops and starts again for every one."""

    def send_receive_event_to_app(self) -> None:
        if self.read_paused or not self.queue.empty():
            return super().send_receive_event_to_app()
        self.read_paused = True  # so that it is not paused now
        super().send_receive_event_to_app()
        self.read_paused = False


class Server(uvicorn.Server):
    def __init__(self, service: GridService) -> None:
        self._service = service
        config = uvicorn.Config(
            create_app(service),
            log_config=None,
            access_log=False,
            lifespan="off",
            proxy_headers=False,
            ws=_WebSocket,
            ws_max_size=MAX_BODY_BYTES,
            ws_per_message_deflate=False,
            ws_ping_interval=None,
            timeout_keep_alive=30,
            timeout_graceful_shutdown=1,
        )
        super().__init__(config)

    async def _serve(self, sockets: list[socket.socket] | None = None) -> None:
        async with self._service.running():
            await super()._serve(sockets)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._service.dismiss()
        await super().shutdown(sockets)


def serve(service: GridService, listener: socket.socket) -> None:
    server = Server(service)
    gc.freeze()  # a full collection over the imported modules would stall a round
    server.run([listener])
