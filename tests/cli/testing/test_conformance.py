import json
import sys

import pytest

from tests.grid.sunny import balanced
from tests.in_process import equivar

AGENT = """
import sys
from equivar.client import Agent

class Flawed:
    own_kvar = 0.0

    def step(self, r):
        droop = max(-1, min(1, (1 - r.v_pu) / 0.03)) * r.q_max_kvar
        self.own_kvar += 0.2 * (droop - self.own_kvar)
        return {expression}

Agent(sys.argv[1], {{sys.argv[2]: Flawed()}}).run()
"""


def conformance(*arguments):
    result = equivar("conformance", "--json", "--der", "pv740", *arguments)
    assert result.stdout, result.stderr
    report = json.loads(result.stdout)
    assert result.returncode == (0 if report["passed"] else 1)
    return {each["scenario"]: (each["result"], each["reason"]) for each in report["scenarios"]}


def flawed(expression):
    return "--", sys.executable, "-c", AGENT.format(expression=expression), "{grid}", "{der}"


def test_the_built_in_agent_passes_every_scenario():
    verdicts = conformance("--", sys.executable, "-m", "equivar_agent")
    assert list(verdicts) == ["join", "step", "noise", "delay", "agent-restart", "grid-restart"]
    assert {result for result, _ in verdicts.values()} == {"pass"}, verdicts


def test_an_agent_that_keeps_its_own_q_fails_the_restart_alone():
    verdicts = conformance("--only", "step", "--only", "agent-restart", *flawed("self.own_kvar"))
    assert [result for result, _ in verdicts.values()] == ["pass", "pass", "fail"]
    assert "reading's q_kvar" in verdicts["agent-restart"][1]


def test_a_crash_is_shown_and_the_rest_is_skipped():
    verdicts = conformance(*flawed("1 / 0"))
    assert [result for result, _ in verdicts.values()] == ["fail", *["skip"] * 5]
    assert "ZeroDivisionError" in verdicts["join"][1]


@pytest.mark.parametrize(
    ("expression", "scenario", "words"),
    [
        ("r.q_kvar + 0.2 * (-droop - r.q_kvar)", "step", "q must rise"),
        pytest.param("0.0", "step", "q must rise", marks=pytest.mark.long),
        pytest.param("2 * r.q_max_kvar", "step", "is outside", marks=pytest.mark.long),
        pytest.param("r.q_max_kvar - abs(r.q_kvar)", "step", "swings", marks=pytest.mark.long),
        pytest.param(
            "max(-450, min(450, r.q_kvar + (0.968 - r.v_pu) * 7e4))",
            "noise",
            "the limit is 10%",
            marks=pytest.mark.long,
        ),
        pytest.param(
            "max(-450, min(450, r.q_kvar + (0.968 - r.v_pu) * 7e4))",
            "delay",
            "swings",
            marks=pytest.mark.long,
        ),
    ],
)
def test_a_flaw_fails_its_scenario_with_the_reason(expression, scenario, words):
    result, reason = conformance("--only", scenario, *flawed(expression))[scenario]
    assert result == "fail"
    assert words in reason


CAPPING = """
import sys
from equivar.client import Agent, Setpoint

class Forgetful:
    own_kw = 3000.0

    def step(self, r):
        self.own_kw += 0.05 * (3000 * max(0, min(1, (1.06 - r.v_pu) / 0.03)) - self.own_kw)
        return Setpoint(0, self.own_kw)

Agent(sys.argv[1], {"roof": Forgetful()}).run()
"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("program", "code", "words"),
    [
        (("-m", "equivar_agent"), 0, "it capped roof"),
        (("-c", CAPPING, "{grid}"), 1, "moved the power of roof"),
    ],
    ids=["built-in", "forgetful"],
)
def test_a_cap_must_outlast_a_restart_of_its_agent(tmp_path, program, code, words):
    options = "--study", balanced(tmp_path).path, "--der", "roof", "--only", "curtail"
    result = equivar("conformance", *options, "--", sys.executable, *program)
    assert (result.returncode, words in result.stdout) == (code, True), result
