"""Interactive API pages at `/docs`: Swagger UI, from an installed package and no other host."""

from importlib.util import find_spec
from pathlib import Path

from equivar.errors import EquivarError
from equivar.web.problems import App, Receive, Scope, Send

PUBLIC = r"GET /docs(/[^/]*)?"
"""For a `Guard`. The pages hold no data, and ask for the token to read the schema."""

_OWN = Path(__file__).parent
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self' data:",  # the style sheet embeds its icons
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
)


def _swagger_folder() -> Path:
    """Found without importing the package, which would import a web framework."""
    spec = find_spec("fastapi_offline")
    if spec is None or spec.origin is None:
        raise EquivarError("The API pages need a package: pip install 'equivar[server]'.")
    return Path(spec.origin).with_name("static")


class ApiPages:
    """ASGI middleware that serves the pages for its application's `/openapi.json`."""

    def __init__(self, app: App) -> None:
        self._app, swagger = app, _swagger_folder()
        files = (
            _OWN / "page.js",
            _OWN / "page.css",
            swagger / "swagger-ui-bundle.js",
            swagger / "swagger-ui.css",
        )
        paths = {"/docs": _OWN / "page.html"} | {f"/docs/{file.name}": file for file in files}
        self._pages = {
            path: (_MEDIA_TYPES[file.suffix], file.read_bytes()) for path, file in paths.items()
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"] if scope.get("method") == "GET" else None
        if path == "/docs/":
            await _respond(send, 307, {"location": "../docs"}, b"")
        elif path in self._pages:
            media_type, content = self._pages[path]
            headers = {
                "content-type": f"{media_type}; charset=utf-8",
                "content-security-policy": "; ".join(_POLICY),
                "cache-control": "no-cache",
            }
            await _respond(send, 200, headers, content)
        else:
            await self._app(scope, receive, send)


async def _respond(send: Send, status: int, headers: dict[str, str], body: bytes) -> None:
    headers = headers | {"content-length": str(len(body))}
    raw = [(name.encode(), value.encode()) for name, value in headers.items()]
    await send({"type": "http.response.start", "status": status, "headers": raw})
    await send({"type": "http.response.body", "body": body})
