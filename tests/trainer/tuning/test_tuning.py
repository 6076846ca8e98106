"""Training with `tune`, on a feeder whose regulator is set too high and too tight."""

from dataclasses import replace

import numpy as np
import pytest

from equivar import Fleet, InputError, load_bundle, load_study, simulate
from equivar.control.curves import PiecewiseCurve
from equivar_trainer import train
from equivar_trainer.tuning import tune_controls
from equivar_trainer.tuning.days import held_out_days, search_days
from equivar_trainer.tuning.hunting import HuntingCheck
from equivar_trainer.tuning.judge import Judge
from equivar_trainer.workers import InProcess
from tests.helpers import equivar
from tests.trainer.tuning.studies import BOTH, table, tunable_study

REGULATORS = [f"regcontrol.{phase}" for phase in "abc"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return tunable_study(tmp_path_factory.mktemp("tunable"))


@pytest.fixture(scope="module")
def bundle(study):
    return train(study)


def test_tuning_holds_the_band_on_another_day_with_fewer_operations(study, bundle):
    tuned = simulate(study, bundle)
    untuned = simulate(study, replace(bundle.fleet(study), tuning={}))
    assert untuned.violation_steps > 3 and tuned.violation_steps == 0
    assert tuned.tap_operations < 0.7 * untuned.tap_operations
    assert bundle.manifest.training["hunting"] == []


def test_two_workers_and_another_run_profile_give_the_same_bundle(bundle, tmp_path):
    tunable_study(tmp_path, "", run_seed=2)
    options = "--tune", "capacitors,regulators", "--workers", 2
    result = equivar("train", tmp_path, *options, "--out", tmp_path / "models")
    assert result.returncode == 0, result.stderr
    other = load_bundle(tmp_path / "models").manifest
    assert (other.id, other.training) == (bundle.manifest.id, bundle.manifest.training)
    assert "Tuning under a droop" in result.stderr
    band_v = other.tuning["regcontrol.a"]["band"]
    assert f"regcontrol.a band 1.5 {band_v:g} V" in " ".join(result.stdout.split())
    assert "Proved: " in result.stdout and "Checked, not proved: " in result.stdout


def test_a_control_that_makes_no_difference_stays_as_it_is(tmp_path):
    spur = (
        "New Transformer.spur buses=[head spur] kvs=[12.47 12.47] kvas=[900 900] xhl=0.1\n"
        "New RegControl.spur transformer=spur winding=2 vreg=120 band=4 ptratio=60\n"
        "CalcVoltageBases\n"
    )
    study = tunable_study(tmp_path, edits=spur, controls="timed")
    assert set(REGULATORS) <= set(
        tuning := tune_controls(study, Fleet.uncontrolled(study.ders)).tuning
    )
    assert "regcontrol.spur" not in tuning


def test_dear_operations_are_fewer_than_free_ones(study):
    idle = Fleet.uncontrolled(study.ders)
    free, dear = (
        simulate(study, tune_controls(study.with_training(operation_price_kwh=kwh), idle))
        for kwh in (0, 20)
    )
    assert dear.tap_operations < free.tap_operations and free.loss_kwh < dear.loss_kwh


@pytest.mark.parametrize("controls", ["live", "timed"])
@pytest.mark.parametrize(
    ("tuning", "hunting"),
    [
        ({}, []),
        ({"capcontrol.k": {"onsetting": 450, "offsetting": 400}}, ["capcontrol.k"]),  # of 300 kvar
    ],
)
def test_the_check_finds_a_control_that_hunts(tmp_path, controls, tuning, hunting):
    wide = "BatchEdit RegControl..* band=4\n"
    study = tunable_study(tmp_path, edits=wide, controls=controls)
    check = HuntingCheck(search_days(study), 0)
    assert check(replace(Fleet.uncontrolled(study.ders), tuning=tuning)) == hunting


def test_the_check_has_the_curves_acting(study):
    """A fleet that swings from limit to limit takes the regulators with it."""
    strong = replace(study, ders=(replace(study.ders[0], q_min_kvar=-3000, q_max_kvar=3000),))
    steep = Fleet(strong.ders, (PiecewiseCurve([1.0, 1.01], [3000, -3000]),), 1.0)
    day, *_ = search_days(strong)
    check = HuntingCheck([replace(day, scenarios=day.scenarios[:2])], 0)
    assert check(Fleet.uncontrolled(strong.ders)) == []
    assert set(REGULATORS) <= set(check(steep))


@pytest.mark.parametrize(
    ("day", "figure", "price_kwh", "fault"),
    [
        (0, 0, None, "left the band more often"),
        (3, 0, None, "left the band more often on a day without sun"),
        (0, 1, None, "made more operations"),
        (0, 1, 0.5, None),
    ],
)
def test_less_loss_excuses_no_step_out_of_band(study, day, figure, price_kwh, fault):
    judge = Judge(held_out_days(study), price_kwh, InProcess())
    before = np.tile([2.0, 10, 1000, 0], (4, 1))
    after = before - [0, 0, 100, 0]
    assert judge.fault(after, before) is None and judge.fault(before, before) == "gained nothing"
    after[day, figure] += 1
    assert judge.fault(after, before) == fault


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": "frozen"}, "its controls are frozen"),
        ({"training": 'tune = ["capacitors"]', "edits": "Disable CapControl.k"}, "no capacitors"),
        ({"training": BOTH + "".join(table(n, "locked = true") for n in "abck")}, "locks all"),
        ({"edits": "New Isource.i bus1=far amps=1"}, "too many for the OpenDSS engine"),
    ],
)
def test_a_study_with_nothing_to_search_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        train(tunable_study(tmp_path, **options))


def test_a_balanced_feeder_and_an_unknown_device_are_refused():
    with pytest.raises(InputError, match="only an OpenDSS feeder"):
        train(load_study(), tune=["regulators"])
    with pytest.raises(InputError, match="'regulators' or 'capacitors'"):
        train(load_study(), tune=["taps"])
