"""The grid's web application, served until a signal stops it."""

import gc
import socket

import uvicorn
from fastapi import FastAPI
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from equivar.web import api_pages
from equivar.web.guard import Guard
from equivar_grid.dashboard import mount_dashboard
from equivar_grid.mistakes import explain_mistakes
from equivar_grid.routes import bundles, control, runs, sessions
from equivar_grid.service import GridService

MAX_BODY_BYTES = 1_000_000

_PUBLIC = rf"GET /(health|static/.*)?|{api_pages.PUBLIC}"
_AGENT = r"(GET|POST|DELETE) /v1/sessions(/.*)?|GET /v1/bundles/[^/]+/files/[^/]+"
_AREAS = {
    control: "State, clock and events",
    runs: "Recorded runs",
    bundles: "Curves and training",
    sessions: "The agent protocol",
}
_DESCRIPTION = (
    "A simulated feeder, its clock and its agents. **Execute** acts on the running grid: pause "
    "it with `PUT /v1/clock`, add load with `POST /v1/perturbations`, step it with "
    "`POST /v1/clock/rounds`, and watch on the [dashboard](./)."
)


def create_app(service: GridService) -> FastAPI:
    """Serve it inside `service.running()`."""
    app = FastAPI(title="Equivar grid", description=_DESCRIPTION, **api_pages.APP_SETTINGS)
    for area, heading in _AREAS.items():
        app.include_router(area.router(service), tags=[heading])
    mount_dashboard(app)
    explain_mistakes(app)
    token = service.options.token
    app.add_middleware(api_pages.ApiPages)
    app.add_middleware(
        Guard, token=token, max_body_bytes=MAX_BODY_BYTES, public=_PUBLIC, agent=_AGENT
    )
    return app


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
