from dataclasses import replace

import numpy as np
import pytest

from equivar import Fleet, simulate
from equivar.control import ieee1547
from equivar.control.curves import TanhCurve
from equivar.profiles.schedule import Schedule
from equivar.simulation import compiled_loop, plain_loop
from tests.helpers import droop_bundle
from tests.in_process import equivar, equivar_json


def mixed_fleet(ders):
    """One of each kind of curve that the compiled loop tells apart."""
    centres = np.linspace(0.96, 1.04, 41)
    curves = [TanhCurve(0.0, np.full(41, -2.0), centres, gain) for gain in (30.0, 900.0, 2e4)]
    return Fleet(ders, (*curves, *map(ieee1547.default_curve, ders[3:])), 0.05)


@pytest.mark.parametrize("model", ["ac", "linear"])
def test_the_compiled_loop_equals_the_rule_that_agents_run(study, model):
    ders = tuple(replace(der, s_kva=0.9 * der.p_peak_kw) for der in study.ders)
    scenarios = study.run[600:1300][::60]
    scenarios.load_kva[4] *= 1000 if model == "ac" else 1
    inputs = study.feeder.plant(ders, model), scenarios, mixed_fleet(ders), np.zeros(5), 50, -1.0
    plain, fast = plain_loop.run_steps(*inputs), compiled_loop.run_steps(*inputs)
    assert fast.solutions.converged.sum() == len(scenarios) - (model == "ac")
    np.testing.assert_allclose(fast.q_kvar, plain.q_kvar, atol=1e-6)
    np.testing.assert_allclose(fast.solutions.v_pu, plain.solutions.v_pu, atol=1e-10)
    np.testing.assert_allclose(fast.solutions.loss_kw, plain.solutions.loss_kw, atol=1e-6)
    assert fast.settle_rounds.tolist() == plain.settle_rounds.tolist()
    assert (
        fast.q_kvar**2 <= np.maximum([d.s_kva**2 for d in ders] - scenarios.der_kw**2, 0) + 1e-6
    ).all()


def test_skipping_settled_rounds_changes_no_figure(study):
    bundle = droop_bundle(study)
    skipped, full = simulate(study, bundle), simulate(study, bundle, skip_settled=False)
    assert skipped.violation_steps == full.violation_steps
    assert skipped.lowest_pu == pytest.approx(full.lowest_pu, abs=1e-8)


def test_the_reference_day_without_control_has_the_published_figures(reference_study):
    run = simulate(reference_study)
    assert (run.violation_steps, round(run.loss_kwh, 1)) == (325, 486.7)


def test_a_diverged_step_is_a_violation_and_the_next_step_is_sound(study):
    table = study.run.profiles.table[0:3].copy()
    table[1] *= 1e4
    profiles = replace(study.run.profiles, table=table, times=study.run.profiles.times[:3])
    run = simulate(replace(study, run=Schedule(profiles, study.feeder, study.ders)))
    assert run.violating.tolist() == [False, True, False]
    assert run.lowest_pu[2] == pytest.approx(simulate(study).lowest_pu[2])
    assert "diverged at step 1" in run.warnings[-1]


def test_a_steep_curve_oscillates_at_epsilon_one_and_the_run_names_the_ders(study, tmp_path):
    droop_bundle(study, gain=1000.0).save(tmp_path)
    assert equivar_json("simulate", "--models", tmp_path)["oscillating_ders"] == []

    refused = equivar("simulate", "--models", tmp_path, "--epsilon", 1)
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "outside the certificate" in refused.stderr

    forced = equivar("simulate", "--models", tmp_path, "--epsilon", 1, "--force")
    assert forced.returncode == 0
    assert "Control did not settle: pv740, pv736" in forced.stderr
