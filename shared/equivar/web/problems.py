"""Answering in plain ASGI, and errors as `application/problem+json` (RFC 9457)."""

import json
from collections.abc import Awaitable, Callable, Mapping, MutableMapping
from http import HTTPStatus
from typing import Any

from equivar.errors import EquivarError, InputError, ServiceError

Scope = MutableMapping[str, Any]
Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
App = Callable[[Scope, Receive, Send], Awaitable[None]]

MEDIA_TYPE = "application/problem+json"
_MOST_PROBLEMS = 20
"""A large body can have thousands of faults, and the answer should stay short."""

OPENAPI_RESPONSES: dict[int | str, dict[str, Any]] = {
    "4XX": {
        "description": "The request was refused; `detail` says why.",
        "content": {
            MEDIA_TYPE: {
                "schema": {
                    "type": "object",
                    "required": ["title", "status", "detail"],
                    "properties": {
                        "title": {"type": "string"},
                        "status": {"type": "integer"},
                        "detail": {"type": "string"},
                    },
                }
            }
        },
    }
}


async def respond(
    send: Send, status: int, headers: dict[str, str], body: bytes, prefix: str = "http"
) -> None:
    headers = headers | {"content-length": str(len(body))}
    raw = [(name.lower().encode(), value.encode()) for name, value in headers.items()]
    await send({"type": f"{prefix}.response.start", "status": status, "headers": raw})
    await send({"type": f"{prefix}.response.body", "body": body})


class Problem(EquivarError):
    """A refusal. A route raises it, and as an ASGI application it is its own response."""

    def __init__(self, status: int, detail: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(detail)
        self.status, self.detail, self.headers = status, detail, dict(headers or {})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        prefix = "http"
        if scope["type"] == "websocket":
            prefix = "websocket.http"
            if "websocket.http.response" not in scope.get("extensions", {}):
                await send({"type": "websocket.close", "code": 1008})
                return
        title = HTTPStatus(self.status).phrase
        body = json.dumps(
            {"type": "about:blank", "title": title, "status": self.status, "detail": self.detail}
        ).encode()
        await respond(send, self.status, {"content-type": MEDIA_TYPE, **self.headers}, body, prefix)


async def answer_error(request: Any, error: Any) -> Any:
    """An exception handler for Equivar's errors, and the framework's HTTP and validation errors."""
    if isinstance(error, Problem):
        return error
    if isinstance(error, EquivarError):
        status = 422 if isinstance(error, InputError) else 409
        return Problem(424 if isinstance(error, ServiceError) else status, str(error))
    if hasattr(error, "errors"):
        return Problem(422, "\n".join(map(_describe, error.errors()[:_MOST_PROBLEMS])))
    detail = str(error.detail)
    if detail == HTTPStatus(error.status_code).phrase and error.status_code in (404, 405):
        detail = f"There is no {request.method} {request.scope['path']}. See /openapi.json."
    return Problem(error.status_code, detail, error.headers)


def _describe(item: Mapping[str, Any]) -> str:
    if item["type"] == "json_invalid":
        return f"The body is not JSON: {item['ctx']['error']} (character {item['loc'][-1]})."
    place = ".".join(map(str, item["loc"][1:] or item["loc"]))
    causes = {"missing": "this is required", "extra_forbidden": "unknown key"}
    cause = causes.get(item["type"], item["msg"].removeprefix("Value error, ").rstrip("."))
    return f"{place}: {cause[:1].lower()}{cause[1:]}."
