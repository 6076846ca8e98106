from dataclasses import replace

import numpy as np
import pytest

from equivar import Fleet, InputError, load_bundle, load_study, simulate
from equivar.control import ieee1547
from equivar.control.der import Ratings
from equivar.profiles.schedule import Schedule
from equivar.study.load import BUILTIN_STUDY
from equivar.study.spec import TrainingSpec
from equivar_trainer import train
from equivar_trainer.methods.breakpoints import fit_ieee1547
from equivar_trainer.opf import solve_opf
from equivar_trainer.problem.scenarios import training_set
from tests import helpers
from tests.in_process import equivar, equivar_json


def with_training(study, **settings):
    return replace(study, spec=study.spec.model_copy(update={"training": TrainingSpec(**settings)}))


def unseen_day(study, seed, minutes):
    """Each load takes another bus's shape, moved in time by up to `minutes`."""
    rng, table = np.random.default_rng(seed), study.train.profiles.table[0:1440].copy()
    nominal_kw = study.feeder.load_kva.real[study.feeder.load_kva.real > 0]
    shapes = rng.permutation((table[:, :25] / nominal_kw).T)
    moved = [np.roll(shape, rng.integers(-minutes, minutes + 1)) for shape in shapes]
    table[:, :25] = np.transpose(moved) * nominal_kw
    profiles = replace(study.train.profiles, table=table)
    return replace(study, run=Schedule(profiles, study.feeder, study.ders))


@pytest.fixture(scope="module")
def reference_bundle(reference_study):
    return train(replace(reference_study, run=None))


def test_the_paper_fit_cuts_the_reference_days_violations(reference_study, tmp_path):
    equivar_json("train", reference_study.path, "--method", "paper", "--out", tmp_path / "b")
    result = equivar_json("simulate", reference_study.path, "--models", tmp_path / "b")
    assert result["violation_steps"] <= 125
    assert result["loss_kwh"] < 470


def test_the_default_fit_holds_the_reference_day_without_seeing_it(
    reference_study, reference_bundle
):
    run = simulate(reference_study, reference_bundle)
    assert run.violation_steps <= 2
    assert run.loss_kwh <= 480
    assert not run.oscillating_ders


def test_on_unseen_days_it_removes_97_percent_of_what_the_opf_can(
    reference_study, reference_bundle
):
    removed, removable = [], []
    for seed, minutes in enumerate([15, 30, 60, 120, 180] * 2, 100):
        day = unseen_day(reference_study, seed, minutes)
        opf = solve_opf(day.plant(), day.run[0:1440], Ratings.of(day.ders), day.band)
        before = simulate(day).violation_steps
        removable.append(before - int((~opf.feasible).sum()))
        removed.append(before - simulate(day, reference_bundle).violation_steps)
    print("Removed, of removable:", removed, removable)
    assert min(removable) > 100
    assert sum(removed) >= 0.97 * sum(removable)


def test_curves_go_on_to_full_support_beyond_the_band(reference_study, reference_bundle):
    fleet, ratings = reference_bundle.fleet(reference_study), Ratings.of(reference_study.ders)
    assert fleet.curve_kvar(np.full(5, 0.96)) == pytest.approx(ratings.q_max_kvar)
    assert fleet.curve_kvar(np.full(5, 1.04)) == pytest.approx(ratings.q_min_kvar)


@pytest.mark.long
@pytest.mark.parametrize("feeder", ["case33bw", "pandapower:cigre_lv"])
def test_the_defaults_beat_1547_and_the_paper_on_other_feeders(feeder, tmp_path):
    assert equivar("init", feeder, "--out", tmp_path).returncode == 0
    study = load_study(tmp_path)
    standard = Fleet(study.ders, tuple(map(ieee1547.default_curve, study.ders)), 0.2)
    ours, *others = (
        simulate(study, control).violation_steps
        for control in (train(study), train(study, "paper"), standard)
    )
    assert ours < min(others)


def test_the_same_seed_gives_the_same_bundle_in_another_process(tmp_path):
    text = BUILTIN_STUDY.read_text()
    (tmp_path / "study.toml").write_text(text + "\n[training]\nmax_scenarios = 40\n")
    helpers.equivar_json("train", tmp_path, "--epsilon", 1, "--out", tmp_path / "a")
    small = with_training(load_study(tmp_path), max_scenarios=40, epsilon=1)
    train(small).save(tmp_path / "b")
    for path in (tmp_path / "a").iterdir():
        assert path.read_bytes() == (tmp_path / "b" / path.name).read_bytes()

    bundle = load_bundle(tmp_path / "a")
    assert bundle.certificate.epsilon == 1 < bundle.certificate.epsilon_max_checked
    assert not simulate(small, bundle).oscillating_ders


def test_training_respects_the_apparent_power_limit_and_a_slope_cap(study):
    ders = tuple(replace(der, s_kva=0.9 * der.p_peak_kw) for der in study.ders)
    rated = with_training(replace(study, ders=ders), max_scenarios=40, max_slope_kvar_per_pu=3e4)
    bundle = train(rated)
    run, p_kw = simulate(rated, bundle, keep_setpoints=True), study.run[0:1440].der_kw
    room = np.maximum(Ratings.of(ders).s_kva ** 2 - p_kw**2, 0)
    assert (room == 0).any()
    assert (run.q_kvar**2 <= room + 1e-6).all()
    assert bundle.fleet(rated).max_slopes().max() <= 3e4
    assert run.violation_steps < simulate(rated).violation_steps


def test_optimised_1547_curves_keep_to_the_standards_ranges(study):
    fleet = fit_ieee1547(with_training(study, max_scenarios=40))
    assert 1 - 1e-9 <= ieee1547.response_time_s(fleet.epsilon) <= 90
    for curve in fleet.curves:
        v1, v2, v3, v4 = curve.v_pu.round(9)
        v_ref = (v2 + v3) / 2
        assert 0.95 <= v_ref <= 1.05
        assert v3 - v_ref <= 0.03 + 1e-9
        assert min(v2 - v1, v4 - v3) >= 0.02 - 1e-9
        assert max(v_ref - v1, v4 - v_ref) <= 0.18 + 1e-9
    assert simulate(study, fleet).violation_steps < simulate(study).violation_steps / 5


def test_a_long_profile_is_thinned_but_keeps_its_extremes(study):
    kept, plant = training_set(with_training(study, max_scenarios=80)), study.plant()
    few, every = (plant.solve(s, 0 * s.der_kw).v_pu for s in (kept.scenarios, study.train[0:1440]))
    assert (len(kept), kept.weights.sum()) == (80, pytest.approx(1))
    assert (few.min(), few.max()) == pytest.approx((every.min(), every.max()))


def test_an_unknown_method_is_refused_with_a_suggestion(study):
    with pytest.raises(InputError, match='Did you mean "closed-loop"'):
        train(study, "closed_loop")


@pytest.mark.long
def test_on_ieee_13_the_fit_loses_less_than_optimised_1547_curves(reference_data, tmp_path):
    master = reference_data / "opendss" / "13Bus" / "IEEE13Nodeckt.dss"
    sites = [(611, 250, 72), (675, 660, 460), (634, 460, 180), (652, 240, 110), (646, 380, 150)]
    text = f"format = 1\n[feeder]\nsource = '{master}'\n[limits]\nv_max_pu = 1.06\n"
    text += "[profiles]\nstep_minutes = 15\n"
    for bus, kvar, kw in sites:
        text += f"[[der]]\nid = 'pv{bus}'\nbus = '{bus}'\nq_max_kvar = {kvar}\np_peak_kw = {kw}\n"
    (tmp_path / "study.toml").write_text(text)
    study = load_study(tmp_path)
    bundle = train(study)
    ours, standard = (simulate(study, control) for control in (bundle, fit_ieee1547(study)))
    print(ours.violation_steps, ours.loss_kwh, standard.violation_steps, standard.loss_kwh)
    figures = bundle.manifest.training
    assert figures["held_out_loss_kw"] <= figures["ieee1547_held_out_loss_kw"]
    assert ours.violation_steps <= standard.violation_steps
    assert ours.loss_kwh < standard.loss_kwh
