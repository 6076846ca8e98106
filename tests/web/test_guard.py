import pytest
from fastapi import FastAPI, Request, WebSocket
from fastapi.exceptions import RequestValidationError
from fastapi.testclient import TestClient
from starlette.exceptions import HTTPException
from starlette.testclient import WebSocketDenialResponse

from equivar.errors import EquivarError, InputError
from equivar.schema import Section
from equivar.web.credentials import agent_credential, bearer
from equivar.web.guard import Guard, may_set
from equivar.web.problems import answer_error

TOKEN = "only-for-tests"


class Load(Section):
    p_kw: float


def guarded(token=None):
    app = FastAPI()
    app.add_middleware(
        Guard, token=token, max_body_bytes=100, agent="PUT /ders/(?P<der>[^/]+)|GET /may/.*"
    )
    for kind in (EquivarError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, answer_error)
    app.get("/health")(lambda: {})
    app.put("/ders/{der}")(lambda der: der)

    @app.post("/loads")
    def add(load: Load):
        if load.p_kw < 0:
            raise InputError("a load cannot be negative.")
        return load

    @app.get("/may/{der}")
    def may(der: str, request: Request):
        return may_set(request.scope, der)

    @app.websocket("/stream")
    async def stream(socket: WebSocket):
        await socket.accept()
        await socket.send_text("hello")
        await socket.close()

    return TestClient(app)


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("127.0.0.1:8000", 200),
        ("[::1]:8000", 200),
        ("LOCALHOST", 200),
        ("grid:8000", 200),
        ("lab.example:8000", 200),
        ("rebound.example:8000", 403),
        ("localhost.rebound.example", 403),
        ("127.0.0.1.rebound.example", 403),
        ("rebound.", 403),
        ("", 403),
    ],
)
def test_only_addresses_local_names_and_listed_names_are_answered(host, status, monkeypatch):
    monkeypatch.setenv("EQUIVAR_ALLOWED_HOSTS", "other.example, Lab.example")
    assert guarded().get("/health", headers={"host": host}).status_code == status


@pytest.mark.parametrize("token", [None, TOKEN])
@pytest.mark.parametrize("origin", ["http://page.example", "null", "http://testserver:81"])
def test_a_foreign_page_can_neither_post_nor_open_a_socket(origin, token):
    client, headers = guarded(token), {"origin": origin, **bearer(token)}
    assert client.post("/loads", json={"p_kw": 1}, headers=headers).status_code == 403
    with (
        pytest.raises(WebSocketDenialResponse) as denial,
        client.websocket_connect("/stream", headers=headers),
    ):
        pass
    assert denial.value.status_code == 403


def test_the_services_own_page_is_served_but_cannot_be_framed():
    response = guarded().post("/loads", json={"p_kw": 1}, headers={"origin": "http://testserver"})
    assert (response.status_code, response.headers["x-frame-options"]) == (200, "DENY")


def test_a_token_closes_everything_but_health():
    client = guarded(TOKEN)
    assert client.get("/health").status_code == 200
    for headers in ({}, bearer("wrong"), {"authorization": b"Bearer \xe9"}):
        assert client.put("/ders/a", headers=headers).status_code == 401
    assert client.put("/ders/a", headers={**bearer(TOKEN), "host": "any.example"}).json() == "a"


def test_the_query_carries_a_token_for_reading_only():
    client = guarded(TOKEN)
    with client.websocket_connect(f"/stream?access_token={TOKEN}") as socket:
        assert socket.receive_text() == "hello"
    assert client.put(f"/ders/a?access_token={TOKEN}").status_code == 401


def test_a_credential_acts_for_its_own_ders_alone():
    client, credential = guarded(TOKEN), agent_credential(TOKEN, ["a", "b"])
    own = bearer(credential)
    assert [client.put(f"/ders/{d}", headers=own).status_code for d in "abc"] == [200, 200, 403]
    assert [client.get(f"/may/{der}", headers=own).json() for der in "ac"] == [True, False]
    assert client.post("/loads", json={"p_kw": 1}, headers=own).status_code == 403
    for forged in (credential.replace("a,b", "c"), agent_credential("another", ["c"])):
        assert client.put("/ders/c", headers=bearer(forged)).status_code == 401


@pytest.mark.parametrize("content", [b" " * 101, iter([b" " * 60] * 2)], ids=["sized", "chunked"])
def test_a_large_body_is_refused(content):
    response = guarded().post("/loads", content=content)
    assert response.status_code == 413
    assert "100 bytes" in response.json()["detail"]


def test_json_sent_as_curl_labels_it_is_understood():
    form = {"content-type": "application/x-www-form-urlencoded"}
    assert guarded().post("/loads", content='{"p_kw": 2}', headers=form).json() == {"p_kw": 2}


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("/loads", "p_kw=2", 422, "not JSON"),
        ("/loads", '{"kw": 2}', 422, "p_kw: this is required.\nkw: unknown key."),
        ("/loads", '{"p_kw": NaN}', 422, "finite"),
        ("/loads", '{"p_kw": -1}', 422, "negative"),
        ("/nowhere", "{}", 404, "no POST /nowhere"),
    ],
)
def test_every_error_is_a_problem_that_names_the_cause(path, body, status, words):
    response = guarded().post(path, content=body)
    assert response.headers["content-type"] == "application/problem+json"
    assert response.status_code == response.json()["status"] == status
    assert words in response.json()["detail"]
