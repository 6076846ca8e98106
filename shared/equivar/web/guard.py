"""The checks that every request passes before it reaches a route."""

import hmac
import ipaddress
import os
import re
from functools import lru_cache
from urllib.parse import parse_qs

from equivar.web.credentials import TOKEN_VARIABLE, credential_ders
from equivar.web.problems import App, Message, Problem, Receive, Scope, Send

HOSTS_VARIABLE = "EQUIVAR_ALLOWED_HOSTS"
_DERS = "equivar.ders"
_HOST = re.compile(r"(?:\[(?P<v6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9_.-]+))(?::\d*)?")
_UNLABELLED = (b"", b"application/x-www-form-urlencoded", b"text/plain")
_RESPONSE_HEADERS = [(b"x-content-type-options", b"nosniff"), (b"x-frame-options", b"DENY")]


def may_set(scope: Scope, der_id: str) -> bool:
    """Whether the caller of a guarded request may act for this DER."""
    ders = scope.get(_DERS)
    return ders is None or der_id in ders


class Guard:
    """ASGI middleware that refuses foreign pages, callers without the token, and large bodies.

    `public` and `agent` are patterns for the whole of `METHOD /path`; a WebSocket is a GET. Public
    routes need no token. Agent routes also take an agent's credential, which must then cover the
    pattern's group `der`, if it has one.
    """

    def __init__(
        self,
        app: App,
        *,
        token: str | None,
        max_body_bytes: int,
        public: str = "GET /health",
        agent: str = "",
    ) -> None:
        self._app, self._token, self._max_body_bytes = app, token, max_body_bytes
        self._public, self._agent = re.compile(public), re.compile(agent)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        headers: dict[bytes, bytes] = dict(scope["headers"])
        try:
            _check_sender(headers, any_host=self._token is not None)
            if self._token is not None:
                self._authorise(self._token, scope, headers)
            if b"content-length" in headers or b"transfer-encoding" in headers:
                receive = await self._read_body(headers, receive)
                _label_as_json(scope, headers)
        except Problem as problem:
            return await problem(scope, receive, send)

        async def send_unframeable(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_RESPONSE_HEADERS]
            await send(message)

        await self._app(scope, receive, send_unframeable if scope["type"] == "http" else send)

    def _authorise(self, token: str, scope: Scope, headers: dict[bytes, bytes]) -> None:
        route = f"{scope.get('method', 'GET')} {scope['path']}"
        presented = _presented(scope, headers)
        if self._public.fullmatch(route) or hmac.compare_digest(presented.encode(), token.encode()):
            return
        ders = scope[_DERS] = credential_ders(token, presented)
        if not ders:
            cause = "The token is wrong" if presented else "This service needs a token"
            detail = f'{cause}. Send "Authorization: Bearer ${TOKEN_VARIABLE}".'
            raise Problem(401, detail, {"www-authenticate": "Bearer"})
        match = self._agent.fullmatch(route)
        if match is None:
            raise Problem(403, f"An agent's credential does not allow {route}.")
        if (der_id := match.groupdict().get("der")) is not None and der_id not in ders:
            raise Problem(403, f'This credential is not for DER "{der_id}".')

    async def _read_body(self, headers: dict[bytes, bytes], receive: Receive) -> Receive:
        """Take in the whole body, up to the limit, and return a `Receive` that gives it again."""
        declared, body = headers.get(b"content-length", b""), bytearray()
        size, more = int(declared) if declared.isdigit() else 0, True
        while more and size <= self._max_body_bytes:
            message = await receive()
            if message["type"] != "http.request":
                raise Problem(400, "The request broke off.")
            body += message.get("body", b"")
            size, more = len(body), message.get("more_body", False)
        if size > self._max_body_bytes:
            raise Problem(413, f"The body is over the limit of {self._max_body_bytes:,} bytes.")
        pending: list[Message] = [{"type": "http.request", "body": bytes(body)}]

        async def replay() -> Message:
            return pending.pop() if pending else await receive()

        return replay


def _check_sender(headers: dict[bytes, bytes], *, any_host: bool) -> None:
    """Refuse a request that a foreign page may have sent.

    A page that rebinds its name to this machine has no token, so with one `any_host` is safe.
    """
    host = headers.get(b"host", b"").decode("latin-1").lower()
    if not any_host and not _is_own_name(host) and not _is_listed(host):
        raise Problem(
            403,
            f'This service does not answer to the name "{host}". Use its address, or start it '
            f"with {TOKEN_VARIABLE} set, or with the name in {HOSTS_VARIABLE}.",
        )
    origin = headers.get(b"origin")
    if origin is not None and origin.decode("latin-1").lower().partition("://")[2] != host:
        raise Problem(403, "A page from another origin may not use this service.")


@lru_cache(maxsize=64)
def _is_own_name(host: str) -> bool:
    """Whether nobody else's DNS can stand behind this Host: an address, or a local name."""
    match = _HOST.fullmatch(host)
    if match is None:
        return False
    name = match["v6"] or match["name"]
    if "." not in name or name.endswith(".localhost"):
        return True
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _is_listed(host: str) -> bool:
    names = os.environ.get(HOSTS_VARIABLE, "").lower().replace(",", " ").split()
    return host in names or host.partition(":")[0] in names


def _presented(scope: Scope, headers: dict[bytes, bytes]) -> str:
    """A browser cannot put a header on a WebSocket or a link, so a GET may use the query."""
    scheme, _, value = headers.get(b"authorization", b"").decode("latin-1").partition(" ")
    if scheme.lower() == "bearer":
        return value.strip()
    if scope.get("method", "GET") != "GET":
        return ""
    query: str = scope["query_string"].decode("latin-1")
    return parse_qs(query).get("access_token", [""])[0]


def _label_as_json(scope: Scope, headers: dict[bytes, bytes]) -> None:
    """`curl -d` labels JSON as a form. A real form from another page fails the Origin check."""
    if headers.get(b"content-type", b"").partition(b";")[0].strip().lower() in _UNLABELLED:
        others = [header for header in scope["headers"] if header[0] != b"content-type"]
        scope["headers"] = [*others, (b"content-type", b"application/json")]
