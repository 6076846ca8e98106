"""The scripts exported for three public feeders, run from their files by plain OpenDSS."""

import pytest

from equivar import load_study
from tests.export.plain_run import plain_run
from tests.helpers import equivar, equivar_json

pytestmark = [pytest.mark.long, pytest.mark.timeout(3600)]

FEEDERS = {
    "solar123": ("solar123/Master.dss", [], "daily", "2025-06-21"),
    "european-lv": ("LVTestCase/Master.dss", ["--rooftops", 3], "yearly", "2025-06-21"),
    "ckt5": ("ckt5/Master_ckt5.dss", [], "yearly", "2025-01-01"),
}
"""The model, the options of `init`, and the mode and first day of its shapes."""


@pytest.mark.parametrize("feeder", FEEDERS)
def test_plain_opendss_gives_the_promised_loss(reference_data, feeder, tmp_path):
    master, options, mode, first_day = FEEDERS[feeder]
    model, models = reference_data / "opendss" / master, tmp_path / "models"
    assert equivar("init", model, "--out", tmp_path, *options).returncode == 0
    equivar_json("train", tmp_path, "--out", models)
    result = equivar_json("export", models, "--format", "opendss", "--draws", 0)
    promised_kwh = result["exported"]["loss_kwh"]
    study = load_study(tmp_path)
    loss_kwh = plain_run(study, result["out"], mode=mode, first_day=first_day).loss_kwh
    print(f"\n{feeder}: {promised_kwh:.6g} kWh promised, {loss_kwh:.6g} in plain OpenDSS")
    assert loss_kwh == pytest.approx(promised_kwh, rel=0.01)
    assert result["confirmation"]["confirmed"]
