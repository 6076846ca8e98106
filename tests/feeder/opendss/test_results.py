"""The three-phase figures of docs/method/results.md, with plain OpenDSS as the judge."""

import re
from dataclasses import replace

import pytest
from numpy.testing import assert_allclose

from equivar import load_bundle, load_study, simulate
from equivar_trainer import train
from equivar_trainer.comparison.controllers import make_fleet
from equivar_trainer.comparison.reach import run_opf
from tests.feeder.opendss.judge import judge
from tests.helpers import equivar, equivar_json

pytestmark = [pytest.mark.long, pytest.mark.timeout(3600)]

EUROPEAN_LV = "LVTestCase/Master.dss"
SITES_34 = "--der 890:250 --der 840:300 --der 822:100 --der 830:300 --der 808:600"
FEEDERS = {
    "ieee34": ("34Bus/ieee34Mod1.dss", SITES_34, 0.4),
    "ieee123": ("123Bus/IEEE123Master.dss", "", 6),
    "ckt5": ("ckt5/Master_ckt5.dss", "", 3),
    "european-lv": (EUROPEAN_LV, "--rooftops 3 --band 0.94:1.10", 1),
}
"""The model, the options of `init`, and the factor on the solar that it proposes."""


def write_study(script, options, folder, solar_scale=1, more=""):
    result = equivar("init", script, "--out", folder, *options.split())
    assert result.returncode == 0, result.stderr
    text = (path := folder / "study.toml").read_text()
    peak = re.compile(r"^p_peak_kw = (.+)", re.MULTILINE)
    path.write_text(peak.sub(lambda kw: f"p_peak_kw = {float(kw[1]) * solar_scale:g}", text) + more)
    return load_study(path)


def judged(name, study, script, run):
    """Steps out of band, and the kWh lost and curtailed, after printing a row of the table."""
    found = judge(study, script, run)
    worst_share = run.metrics().get("curtailed_share_max", 0)
    print(
        f"\n{name}: {found.violation_steps} of {len(run.times)} steps, {found.loss_kwh:.1f} kWh, "
        f"{found.lowest_pu.min():.4f} to {found.highest_pu.max():.4f} p.u., "
        f"{run.tap_operations} + {run.capacitor_operations} operations, "
        f"{run.curtailed_kwh:.1f} kWh curtailed, at worst {worst_share:.1%}. "
        f"Equivar counts {run.violation_steps}; the engine moves a control in {found.moved_steps}.",
        *run.warnings[len(run.notes) :],
    )
    assert_allclose(found.loss_kwh, run.loss_kwh, rtol=1e-3)
    return found.violation_steps, found.loss_kwh + run.curtailed_kwh


@pytest.mark.parametrize("feeder", FEEDERS)
def test_learned_curves_leave_the_band_less_than_the_default(reference_data, feeder, tmp_path):
    master, options, solar_scale = FEEDERS[feeder]
    script, models = reference_data / "opendss" / master, tmp_path / "models"
    study = write_study(script, options, tmp_path, solar_scale)
    print(equivar_json("train", tmp_path, "--out", models))
    controls = {name: make_fleet(name, study) for name in ("ieee1547", "droop")}
    controls = {"none": None, **controls, "closed-loop": load_bundle(models)}
    runs = {name: simulate(study, each, keep_setpoints=True) for name, each in controls.items()}
    runs["opf"] = run_opf(study, keep_setpoints=True)
    steps = {name: judged(name, study, script, run)[0] for name, run in runs.items()}
    assert steps["closed-loop"] <= steps["ieee1547"] and steps["closed-loop"] < steps["none"]


def test_the_learned_pair_beats_the_default_pair_with_a_rooftop_at_every_house(
    reference_data, tmp_path
):
    script, options = reference_data / "opendss" / EUROPEAN_LV, "--rooftops 8 --band 0.94:1.10"
    fewer = "\n[training]\nmax_scenarios = 400\n"
    study = write_study(script, f"{options} --curtail", tmp_path, more=fewer)
    training = study.spec.training.model_copy(update={"fairness": 0.5})
    fair = replace(study, spec=study.spec.model_copy(update={"training": training}))
    controls = {"default": make_fleet("ieee1547-pair", study), "learned": train(study)}
    controls["fair"] = train(fair)
    runs = {name: simulate(study, each, keep_setpoints=True) for name, each in controls.items()}
    q_alone = replace(study, ders=tuple(replace(der, curtail=False) for der in study.ders))
    runs["opf, q alone"] = run_opf(q_alone, keep_setpoints=True)
    runs["opf"] = run_opf(study, keep_setpoints=True)
    found = {name: judged(name, study, script, run) for name, run in runs.items()}
    assert found["opf, q alone"][0] > 100
    assert found["learned"][0] <= found["default"][0] and found["learned"][1] < found["default"][1]
    assert runs["fair"].curtailment.der_share.max() < runs["learned"].curtailment.der_share.max()
