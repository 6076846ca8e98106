"""The scripts exported for three public feeders, run from their files by plain OpenDSS."""

import numpy as np
import pytest

from equivar import load_study
from tests.feeder.opendss.plain import PlainOpenDss
from tests.helpers import equivar, equivar_json

pytestmark = [pytest.mark.long, pytest.mark.timeout(3600)]

FEEDERS = {
    "solar123": ("solar123/Master.dss", [], "daily", "2025-06-21"),
    "european-lv": ("LVTestCase/Master.dss", ["--rooftops", 3], "yearly", "2025-06-21"),
    "ckt5": ("ckt5/Master_ckt5.dss", [], "yearly", "2025-01-01"),
}
"""The model, the options of `init`, and the mode and first day of its shapes."""


def plain_loss_kwh(study, model, script, mode, first_day):
    """Added DERs get their sun as a shape, as do the loads where the study moves them."""
    plain, profiles, run = PlainOpenDss(), study.run.profiles, study.run[0 : len(study.run)]
    plain.do(f'Redirect "{model}"', f'Redirect "{script}"')
    step_s = round(60 * profiles.step_minutes)
    steps = (profiles.times - np.datetime64(first_day)) // np.timedelta64(step_s, "s")

    def follow(element, *series):
        name, points = f"run_{element.replace('.', '_')}", np.zeros((2, steps[-1] + 1))
        points[: len(series), steps] = series
        plain.do(f"New LoadShape.{name} npts={steps[-1] + 1} sinterval={step_s}")
        plain.dss.LoadShape.Name(name)
        plain.dss.LoadShape.PMult(points[0])
        plain.dss.LoadShape.QMult(points[1])
        plain.do(f"Edit {element} {mode}={name}")

    for der, kw in zip(study.ders, run.der_kw.T, strict=True):
        if der.id not in study.feeder.generator_elements:
            follow(f"PVSystem.equivar_{der.id}", kw / der.p_peak_kw)
    if not study.spec.profiles.run_periods:
        loads = zip(study.feeder.circuit.loads.items(), run.own_load_kva.T, strict=True)
        for (name, (_, rated_kva)), kva in loads:
            follow(name, kva.real / rated_kva.real, kva.imag / rated_kva.imag)

    plain.do(f"Set mode={mode} stepsize={step_s}s number=1")
    loss_kw = 0.0
    for step in steps.tolist():
        plain.do("Set hour={} sec={}".format(*divmod(step * step_s, 3600)), "Solve")
        assert plain.dss.Solution.Converged()
        loss_kw += plain.dss.Circuit.Losses()[0] / 1000
    return loss_kw * step_s / 3600


@pytest.mark.parametrize("feeder", FEEDERS)
def test_plain_opendss_gives_the_promised_loss(reference_data, feeder, tmp_path):
    master, options, *shapes = FEEDERS[feeder]
    model, models = reference_data / "opendss" / master, tmp_path / "models"
    assert equivar("init", model, "--out", tmp_path, *options).returncode == 0
    equivar_json("train", tmp_path, "--out", models)
    result = equivar_json("export", models, "--format", "opendss", "--draws", 0)
    promised_kwh = result["exported"]["loss_kwh"]
    loss_kwh = plain_loss_kwh(load_study(tmp_path), model, result["out"], *shapes)
    print(f"\n{feeder}: {promised_kwh:.6g} kWh promised, {loss_kwh:.6g} in plain OpenDSS")
    assert loss_kwh == pytest.approx(promised_kwh, rel=0.01)
    assert result["confirmation"]["confirmed"]
