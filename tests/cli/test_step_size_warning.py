"""An ε that the linear model admits and the check on AC does not."""

import json

import pytest

from equivar import load_study
from equivar_cli.supervisor.preflight import free_ports
from tests.cli.test_up import up
from tests.helpers import droop_bundle, equivar
from tests.trainer.comparison.studies import write_study

WARNING = "is certified on the linear model alone"


@pytest.fixture
def arguments(tmp_path):
    study = load_study(write_study(tmp_path))
    bundle = droop_bundle(study, 2000, checked=[1.5 * study.plant().linear_model().reactance])
    bundle.save(tmp_path / "models")
    epsilon = (bundle.certificate.epsilon_max + bundle.certificate.epsilon_max_checked) / 2
    return study.path, "--models", tmp_path / "models", "--epsilon", epsilon


def test_simulate_warns_before_it_runs(arguments):
    result = equivar("simulate", *arguments, "--json")
    assert result.stderr.index(WARNING) < result.stderr.index("Simulating")
    assert WARNING in json.loads(result.stdout)["warnings"][0]


def test_up_warns_before_it_starts_anything(arguments, tmp_path):
    with up(tmp_path, *arguments, "--port", free_ports(), "--clock", "paused") as (process, _):
        process.terminate()
        process.wait()
    printed = (tmp_path / "stderr").read_text()
    assert printed.index(WARNING) < printed.index("Starting")
