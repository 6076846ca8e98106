"""The three-phase figures of docs/method/results.md, with plain OpenDSS as the judge."""

import re
from dataclasses import replace
from functools import cache, cached_property
from time import perf_counter
from typing import NamedTuple

import pytest
from numpy.testing import assert_allclose

from equivar import load_bundle, load_study, simulate
from equivar.control.panel import edit_commands
from equivar.simulation.simulate import resolved
from equivar.simulation.stress import under_errors
from equivar_trainer import train
from equivar_trainer.comparison.controllers import make_fleet
from equivar_trainer.comparison.reach import run_opf
from equivar_trainer.tuning import tune_controls
from tests.export.plain_run import plain_run
from tests.feeder.opendss.judge import judge
from tests.helpers import equivar, equivar_json

pytestmark = [pytest.mark.long, pytest.mark.timeout(3600)]

EUROPEAN_LV = "LVTestCase/Master.dss"
TUNE = "--tune", "regulators,capacitors"


class Recipe(NamedTuple):
    master: str
    options: str = ""
    """Of `init`."""
    solar_scale: float = 1
    """On what it proposes."""
    mode: str = "daily"
    """Of the model's shapes, as is the first day."""
    first_day: str | None = None


FEEDERS = {
    "solar123": Recipe("solar123/Master.dss"),
    "ieee123": Recipe("123Bus/IEEE123Master.dss", solar_scale=6),
    "ieee34": Recipe("34Bus/ieee34Mod1.dss"),
    "ckt5": Recipe("ckt5/Master_ckt5.dss", mode="yearly", first_day="2025-01-01"),
    "european-lv": Recipe(EUROPEAN_LV, "--rooftops 3 --band 0.94:1.10", mode="yearly"),
}
EXPORTED = {"european-lv-export": Recipe(EUROPEAN_LV, "--rooftops 3", mode="yearly")}


def write_study(script, options, folder, solar_scale=1, more=""):
    result = equivar("init", script, "--out", folder, *options.split())
    assert result.returncode == 0, result.stderr
    text = (path := folder / "study.toml").read_text()
    peak = re.compile(r"^p_peak_kw = (.+)", re.MULTILINE)
    path.write_text(peak.sub(lambda kw: f"p_peak_kw = {float(kw[1]) * solar_scale:g}", text) + more)
    return load_study(path)


def judged(name, study, script, run, tuning=None):
    """Steps out of band, and the kWh lost and curtailed, after printing a row of the table."""
    found = judge(study, script, run, edit_commands(tuning or {}))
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


class Case:
    """One feeder's study. The command makes each bundle when it is first needed."""

    def __init__(self, recipe, reference_data, folder):
        self.recipe, self.folder, self._exports = recipe, folder, {}
        self.script = reference_data / "opendss" / recipe.master
        self.study = write_study(self.script, recipe.options, folder, recipe.solar_scale)

    @cached_property
    def curves(self):
        return self.trained("curves")

    @cached_property
    def tuned(self):
        return self.trained("tuned", *TUNE)

    def trained(self, name, *options):
        start_s = perf_counter()
        result = equivar_json("train", self.folder, "--out", self.folder / name, *options)
        print(f"\n{name}, trained in {perf_counter() - start_s:.0f} s: {result}")
        return self.folder / name

    def exported(self, models):
        """Its script, and what plain OpenDSS makes of that."""
        if (key := load_bundle(models).manifest.id) not in self._exports:
            self._exports[key] = equivar_json("export", models, "--format", "opendss", "--draws", 0)
        result = self._exports[key]
        found, promised = self.in_opendss(result["out"]), result["exported"]
        figures = promised["violation_steps"], promised.get("tap_operations"), promised["loss_kwh"]
        print(f"\n{models.name}, exported: {found}. Promised: {figures}")
        assert found.loss_kwh == pytest.approx(promised["loss_kwh"], rel=0.01)
        assert result["confirmation"]["confirmed"]
        return result["out"], found

    def in_opendss(self, script, sun=True):
        shapes = {"mode": self.recipe.mode, "first_day": self.recipe.first_day}
        return plain_run(self.study, script, **shapes, sun=sun)


@pytest.fixture(scope="module")
def case_of(reference_data, tmp_path_factory):
    recipes = FEEDERS | EXPORTED
    return cache(lambda name: Case(recipes[name], reference_data, tmp_path_factory.mktemp(name)))


@pytest.fixture
def case(request, case_of):
    return case_of(request.param)


def on(*feeders):
    return pytest.mark.parametrize("case", feeders, indirect=True)


@on(*FEEDERS)
def test_each_part_leaves_the_band_less_than_the_default_curve_or_no_control(case):
    study = case.study
    controls = {"none": None, **{name: make_fleet(name, study) for name in ("ieee1547", "droop")}}
    controls["curves"] = load_bundle(case.curves)
    if study.panels:
        tunable = study.with_training(tune=("regulators", "capacitors"))
        controls["controls"] = tune_controls(tunable, make_fleet("none", study), workers=2)
        controls["both"] = load_bundle(case.tuned)
    runs = {name: simulate(study, each, keep_setpoints=True) for name, each in controls.items()}
    runs["opf"] = run_opf(study, keep_setpoints=True)
    steps = {
        name: judged(name, study, case.script, run, tuning_of(controls.get(name), study))[0]
        for name, run in runs.items()
    }
    assert steps["curves"] <= min(steps["ieee1547"], steps["none"])
    assert steps["opf"] == min(steps.values())
    if study.panels:
        assert steps["controls"] <= steps["none"] and steps["both"] <= steps["curves"]


def tuning_of(control, study):
    return getattr(resolved(control, study), "tuning", {})


@on("solar123")
def test_tuned_solar123_holds_the_band_at_a_tenth_of_the_operations(case):
    script, found = case.exported(case.tuned)
    assert found.violation_steps <= 2 and found.tap_operations <= 60 and found.loss_kwh <= 690
    dark, dark_as_it_is = (case.in_opendss(each, sun=False) for each in (script, None))
    stressed = under_errors(case.study, {"tuned": load_bundle(case.tuned).fleet(case.study)}, 24)
    print(f"No sun: {dark}, and as it is {dark_as_it_is}. Stressed: {stressed['tuned'].metrics()}")
    assert dark.violation_steps <= dark_as_it_is.violation_steps
    assert stressed["tuned"].mean_violation_steps <= 5


@on("solar123")
def test_free_operations_lose_less_on_solar123(case):
    _, found = case.exported(case.trained("free", *TUNE, "--operation-price", 0))
    assert found.violation_steps <= 2 and found.loss_kwh <= 665


@pytest.mark.xfail(strict=True, reason="The script is out of band for 34 minutes; see results.md.")
@on("ieee123")
def test_tuned_ieee_123_holds_the_band_at_under_half_the_operations(case):
    (_, found), uncontrolled = case.exported(case.tuned), simulate(case.study)
    assert found.violation_steps <= 2 and found.tap_operations < uncontrolled.tap_operations / 2


@on("ieee34", "ckt5")
def test_tuning_is_no_worse_than_curves_alone(case):
    (_, tuned), (_, alone) = case.exported(case.tuned), case.exported(case.curves)
    assert tuned.violation_steps <= alone.violation_steps
    assert tuned.tap_operations <= alone.tap_operations
    assert tuned.capacitor_operations <= alone.capacitor_operations


@on("solar123", *EXPORTED)
def test_plain_opendss_gives_the_promised_loss_under_curves_alone(case):
    _, found = case.exported(case.curves)
    assert found.violation_steps <= simulate(case.study).violation_steps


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
