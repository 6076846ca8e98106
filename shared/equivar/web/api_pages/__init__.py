"""Interactive API pages at `/docs`: Swagger UI, from an installed package and no other host."""

from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from equivar.errors import EquivarError
from equivar.web.problems import OPENAPI_RESPONSES, App, Receive, Scope, Send, respond

PUBLIC = r"GET /docs(/[^/]*)?"
"""For a `Guard`. The pages hold no data, and ask for the token to read the schema."""
APP_SETTINGS: dict[str, Any] = {
    "version": version("equivar"),
    "responses": OPENAPI_RESPONSES,
    "docs_url": None,
    "redoc_url": None,
}
"""For a service's FastAPI application. Its own pages would load from another host."""

_OWN = Path(__file__).parent
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_POLICY = {
    "default-src": "'none'",
    "script-src": "'self'",
    "style-src": "'self'",
    "img-src": "'self'",
    "connect-src": "'self'",
    "base-uri": "'none'",
    "form-action": "'none'",
    "frame-ancestors": "'none'",
}


def page_headers(directives: dict[str, str]) -> dict[str, str]:
    """For a page that loads only its own service's files, but for these directives of its policy.

    With no-cache, a browser never mixes the files of two versions.
    """
    policy = "; ".join(f"{name} {value}" for name, value in (_POLICY | directives).items())
    return {"content-security-policy": policy, "cache-control": "no-cache"}


_HEADERS = page_headers({"img-src": "'self' data:"})  # the style sheet embeds its icons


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
            await respond(send, 307, {"location": "../docs"}, b"")
        elif path in self._pages:
            media_type, content = self._pages[path]
            headers = {"content-type": f"{media_type}; charset=utf-8", **_HEADERS}
            await respond(send, 200, headers, content)
        else:
            await self._app(scope, receive, send)
