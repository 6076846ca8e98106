import subprocess
import sys

import httpx
import pytest

from equivar.client import Agent, RefusedError, link
from equivar.web.credentials import agent_credential, bearer
from tests.helpers import droop_bundle


def test_it_needs_only_a_url_and_a_credential_and_reports_on_itself(rig, study, monkeypatch):
    grid = rig.serve(study, models=droop_bundle(study), token="secret")
    credential = agent_credential("secret", ["pv740"])
    for name, value in {"GRID_URL": rig.url, "DER": "pv740", "TOKEN": credential}.items():
        monkeypatch.setenv(f"EQUIVAR_{name}", value)
    rig.spawn("equivar_agent")
    grid.wait_for(["pv740"], timeout_s=180)
    state, url = grid.run_rounds(3), grid.agents()["pv740"].status_url
    assert httpx.get(url.replace("/v1/status", "/health")).json() == {"status": "ok"}
    assert httpx.get(url).status_code == 401
    status = httpx.get(url, headers=bearer(credential)).json()
    assert (status["status"], status["rounds_answered"]) == ("online", 3)
    assert status["q_kvar"] == {"pv740": state.q_kvar["pv740"]}


def test_an_uncertified_epsilon_needs_force(rig, study):
    bundle = droop_bundle(study, gain=400)
    grid = rig.serve(study, models=bundle)
    assert rig.start_agent("pv740", "--epsilon", 1).wait() == 2
    assert "ε = 1 is outside the certificate" in rig.log("equivar_agent").splitlines()[-1]
    rig.start_agent("pv740", "--epsilon", 1, "--force")
    grid.wait_for(["pv740"], timeout_s=180)
    expected = bundle.curves[0](grid.state().voltages_pu["740"])
    assert grid.run_rounds(1).q_kvar["pv740"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["pv74"], 'the study has no DER "pv74". Did you mean "pv740"?'),
        (["pv740", "--grid", "localhost:8000"], "is not a URL like http://127.0.0.1:8000."),
    ],
)
def test_a_mistake_ends_it_with_one_message(rig, study, options, message):
    rig.serve(study)
    assert rig.start_agent(*options).wait() == 2
    (line,) = rig.log("equivar_agent").splitlines()
    assert line.startswith("Error: ")
    assert line.endswith(message)


def test_the_second_claimant_gives_up_and_the_first_goes_on(rig, study, monkeypatch):
    monkeypatch.setattr(link, "CLAIM_PATIENCE_S", 0.2)
    grid = rig.serve(study, models=droop_bundle(study))
    rig.follow("pv740")
    grid.wait_for(["pv740"])
    with pytest.raises(RefusedError, match="DER pv740 already has an agent"):
        Agent(rig.url, {"pv740": None}).run()
    assert grid.run_rounds(1).q_kvar["pv740"] != 0


def test_it_imports_nothing_heavy():
    script = "import sys; from equivar_agent import __main__, agent, status; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "onnxruntime" in modules
    assert not modules & {"cvxpy", "fastapi", "numba", "onnx", "pandas", "scipy", "torch"}
