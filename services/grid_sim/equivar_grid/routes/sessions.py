"""The agent protocol, over HTTP and over a WebSocket."""

import asyncio
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Request, Response, WebSocket, WebSocketDisconnect
from fastapi.requests import HTTPConnection
from pydantic import ValidationError

from equivar.errors import listing
from equivar.web.guard import may_set
from equivar.web.problems import Problem
from equivar.wire.agent import Answer, Join, Message, Welcome
from equivar_grid.agents.session import Session
from equivar_grid.routes import examples
from equivar_grid.service import GridService

_OVER = "This session is over or unknown. Join again with POST /v1/sessions."


def router(service: GridService) -> APIRouter:
    routes, hub = APIRouter(prefix="/v1/sessions"), service.grid.hub

    def find(connection: HTTPConnection, session_id: str) -> Session:
        if (session := hub.sessions.get(session_id)) is None:
            raise Problem(404, _OVER)
        _authorise(connection, session.join)
        return session

    @routes.post("", status_code=201)
    async def join(request: Request, claim: Annotated[Join, examples.JOIN]) -> Welcome:
        """Claim DERs for an agent. 409 while a living agent holds one of them."""
        _authorise(request, claim)
        options, own = service.options, service.own_settings(claim.ders)
        session = hub.join(claim).id
        return Welcome(session=session, epsilon=options.epsilon, force=options.force, as_is=own)

    @routes.post("/{id}", response_model=Message)
    async def exchange(
        request: Request, id: str, answer: Annotated[Answer, examples.ANSWER]
    ) -> Response:
        """Answer the last message and wait for the next, about a second at most. Start with {}."""
        session = find(request, id)
        if session.transport == "websocket":
            raise Problem(409, "This session is on a WebSocket.")
        if session.waiter:
            raise Problem(409, "Another request is already waiting on this session.")
        hub.hear(session, answer)
        session.transport = "http"
        content = await session.next_message(hub.bundles)
        if content is None:
            raise Problem(404, _OVER)
        return Response(content, media_type="application/json")

    @routes.delete("/{id}", status_code=204)
    async def leave(request: Request, id: str) -> None:
        """End the session, and free its DERs at once."""
        hub.leave(find(request, id))

    @routes.websocket("/{id}/socket")
    async def socket(connection: WebSocket, id: str) -> None:
        session = find(connection, id)
        if session.transport == "websocket" or session.waiter:
            raise Problem(409, "This session is already connected.")
        session.transport = "websocket"
        await connection.accept()
        speaking = asyncio.create_task(speak(connection, session))
        try:
            while (frame := await connection.receive())["type"] == "websocket.receive":
                if not session.closed:
                    listen(session, frame.get("text") or frame.get("bytes") or "")
        finally:
            hub.leave(session)
            speaking.cancel()

    def listen(session: Session, content: str | bytes) -> None:
        try:
            hub.hear(session, Answer.__pydantic_validator__.validate_json(content))
        except ValidationError as error:
            first = error.errors()[0]
            cause = ": ".join([*map(str, first["loc"]), first["msg"]])
            hub.reject(session, None, None, "malformed", f"An answer was not read: {cause}.")
            hub.hear(session, Answer(round=session.asked_round, bundles=session.bundles))

    async def speak(connection: WebSocket, session: Session) -> None:
        with suppress(WebSocketDisconnect, RuntimeError):  # both mean that the agent has gone
            while content := await session.next_message(hub.bundles):
                await connection.send({"type": "websocket.send", "text": content.decode()})
            await connection.close(reason=_OVER)

    return routes


def _authorise(connection: HTTPConnection, claim: Join) -> None:
    if foreign := [der for der in claim.ders if not may_set(connection.scope, der)]:
        raise Problem(403, f"This credential is not for DER {listing(foreign)}.")
