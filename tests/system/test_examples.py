import ast
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from equivar import simulate
from tests.helpers import equivar

EXAMPLES = Path(__file__).parents[2] / "examples"
needs_shell_tools = pytest.mark.skipif(
    not (shutil.which("curl") and shutil.which("jq")), reason="the shell agent needs curl and jq"
)


def run(*arguments, **options):
    result = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_the_quickstart_cuts_the_violations_on_a_short_training(study, monkeypatch, capsys):
    short = study.with_spec(uncertainty=None).with_training(max_scenarios=20)
    monkeypatch.setattr("equivar.load_study", lambda: short)
    runpy.run_path(str(EXAMPLES / "quickstart.py"), run_name="__main__")
    metrics = ast.literal_eval(capsys.readouterr().out)
    assert metrics["violation_steps"] < simulate(study).metrics()["violation_steps"] / 10


@pytest.mark.long
def test_the_quickstart_cuts_the_violations(study):
    metrics = ast.literal_eval(run(EXAMPLES / "quickstart.py"))
    assert metrics["violation_steps"] < simulate(study).metrics()["violation_steps"] / 10


def test_the_controllers_own_test_passes_in_a_project_of_its_own(tmp_path):
    for name in "controller.py", "test_controller.py":
        shutil.copy(EXAMPLES / name, tmp_path)
    assert "1 passed" in run("-m", "pytest", "--basetemp", tmp_path / "tmp", cwd=tmp_path)


@needs_shell_tools
def test_the_shell_agent_settles_on_its_droop_with_its_own_credential(start_equivar, monkeypatch):
    monkeypatch.setenv("EQUIVAR_TOKEN", "only-for-tests")
    stack = start_equivar(external=["*"])
    stack.start_agent(["sh", EXAMPLES / "agent.sh"], "pv740")
    stack.wait_for_agents()
    stack.client.set_clock("paused", step=0, hold=True)
    stack.client.add_load("740", 300)
    state = stack.client.run_rounds(40)
    droop_kvar = (1 - state.voltages_pu["740"]) / 0.03 * stack.study.ders[0].q_max_kvar
    assert state.q_kvar["pv740"] == pytest.approx(droop_kvar, rel=1e-3)
    assert droop_kvar > 50


@pytest.mark.long
@pytest.mark.parametrize(
    "program",
    [
        [sys.executable, EXAMPLES / "controller.py", "{grid}", "{der}"],
        pytest.param(["sh", EXAMPLES / "agent.sh"], marks=needs_shell_tools),
    ],
    ids=["python", "shell"],
)
def test_the_example_agents_conform_as_a_whole_fleet(program):
    result = equivar("conformance", "--", *program)
    assert (result.returncode, result.stdout.count("PASS")) == (0, 6), result.stdout
