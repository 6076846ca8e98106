"""The dashboard: static files that use the same REST API as any other client."""

from pathlib import Path
from typing import Any

from fastapi import FastAPI, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from equivar.web.api_pages import page_headers

_FILES = Path(__file__).parent / "static"
# With trusted types, the browser itself refuses to parse a string as HTML.
_HEADERS = page_headers({"require-trusted-types-for": "'script'"})


class _Files(StaticFiles):
    def file_response(self, *args: Any, **options: Any) -> Response:
        response = super().file_response(*args, **options)
        response.headers.update(_HEADERS)
        return response


def mount_dashboard(app: FastAPI) -> None:
    @app.get("/", include_in_schema=False)
    async def page() -> Response:
        return FileResponse(_FILES / "index.html", headers=_HEADERS)

    app.mount("/static", _Files(directory=_FILES))
