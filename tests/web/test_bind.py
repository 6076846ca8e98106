import pytest

from equivar.errors import InputError
from equivar.web.bind import listen
from equivar.web.credentials import agent_credential


def test_an_open_address_needs_a_token_or_the_flag(monkeypatch):
    monkeypatch.setenv("EQUIVAR_TOKEN", "")
    with pytest.raises(InputError, match=r"EQUIVAR_TOKEN.*--insecure"):
        listen("0.0.0.0", 0)
    listen("0.0.0.0", 0, insecure=True).close()
    monkeypatch.setenv("EQUIVAR_TOKEN", "only-for-tests")
    listen("0.0.0.0", 0).close()


def test_an_agents_credential_cannot_stand_in_for_the_token(monkeypatch):
    monkeypatch.setenv("EQUIVAR_TOKEN", agent_credential("only-for-tests", ["a"]))
    with pytest.raises(InputError, match="agent's credential"):
        listen("0.0.0.0", 0)


def test_an_occupied_port_is_named():
    with listen("localhost", 0) as first:
        port = first.getsockname()[1]
        with pytest.raises(InputError, match=f"port {port} .* already in use"):
            listen("localhost", port)
