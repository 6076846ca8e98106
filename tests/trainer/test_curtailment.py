"""The OPF and the fit where active power can be given up."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from equivar import load_study, simulate
from equivar.control.der import Ratings
from equivar_trainer import train
from equivar_trainer.comparison.reach import run_opf
from equivar_trainer.methods.closed_loop import unfairness_kw
from equivar_trainer.opf import solve_opf
from equivar_trainer.problem.equilibrium import Clipping, equilibrium
from tests.helpers import sunny_study

RATED = 's_kva = 800\npriority = "reactive"'


@pytest.mark.parametrize("keys", ["curtail = true", f"curtail = true\n{RATED}"])
def test_the_opf_equals_a_general_solver_on_the_power_flow(tmp_path, keys):
    study = sunny_study(tmp_path, keys)
    plant, ratings, noon = study.plant(), Ratings.of(study.ders), study.run[12:13]
    opf, available_kw = solve_opf(plant, noon, ratings, study.band), noon.der_kw[0]

    def flow(x):
        return plant.solve(replace(noon, der_kw=1000 * x[None, 5:]), 1000 * x[None, :5])

    def margins(x):
        within_kva = np.minimum(ratings.s_kva / 1000, 9) - np.hypot(x[:5], x[5:])
        return np.r_[100 * (study.band.v_max_pu - flow(x).v_pu[0]), within_kva]

    bounds = np.c_[
        np.r_[ratings.q_min_kvar, 0 * available_kw], np.r_[ratings.q_max_kvar, available_kw]
    ]
    best = minimize(
        lambda x: flow(x).loss_kw[0] / 1000 - x[5:].sum(),
        np.r_[np.zeros(5), available_kw / 2000],
        bounds=bounds / 1000,
        constraints={"type": "ineq", "fun": margins},
        options={"ftol": 1e-11, "eps": 1e-6},
    )
    assert opf.feasible[0] and (available_kw - opf.p_kw).sum() > 50
    assert opf.solutions.loss_kw[0] - opf.p_kw.sum() == pytest.approx(1000 * best.fun, abs=0.05)


def test_without_curtail_the_opf_gives_up_only_what_its_q_clips(tmp_path):
    study = sunny_study(tmp_path, RATED)
    run = run_opf(study, keep_setpoints=True)
    left_kw = np.sqrt(800**2 - run.q_kvar**2)
    assert_allclose(run.p_kw, np.minimum(study.run[0:24].der_kw, left_kw))
    assert run.violation_steps < simulate(study).violation_steps


def test_the_equilibrium_and_its_gradient_follow_a_clipped_p():
    matrix, idle = np.array([[4e-5, 6e-5]] * 2), np.full((1, 2), 0.99)
    limits = np.array([[-300.0, 0]]), np.array([[300.0, 500]])
    clipping = Clipping(np.array([0, 0]), np.array([np.inf, 500.0]))

    def settled(values):
        v_pu = torch.tensor([[0.98, 1.02], [1.2, 1.3]], dtype=torch.float64)
        return equilibrium(v_pu, values, idle, matrix, *limits, 0 * idle, 1e-12, None, clipping)

    values = torch.tensor([[300.0, -300], [600, 0]], dtype=torch.float64, requires_grad=True)
    q_kvar, p_kw = settled(values)[0].tolist()
    assert q_kvar == pytest.approx(-15000 * (0.99 + 4e-5 * q_kvar + 6e-5 * p_kw - 1))
    assert np.hypot(q_kvar, p_kw) == pytest.approx(500)
    assert torch.autograd.gradcheck(settled, values, eps=1e-3, atol=1e-3)


def test_equal_shares_are_not_unfair():
    available_kw = torch.tensor([100.0, 300, 0])
    assert unfairness_kw(available_kw / 10, available_kw) == pytest.approx(0, abs=1e-4)
    assert unfairness_kw(torch.tensor([40.0, 0, 0]), available_kw) > 100


@pytest.mark.long
def test_both_curves_hold_the_sunny_day_near_the_opf(reference_data):
    study = load_study(reference_data / "reference-day" / "sunny.toml")
    training = study.spec.training.model_copy(update={"fairness": 0.5})
    fair_study = replace(study, spec=study.spec.model_copy(update={"training": training}))
    opf, least, fair = run_opf(study), *(simulate(study, train(s)) for s in (study, fair_study))
    for name, run in ("opf", opf), ("learned", least), ("fair", fair):
        worst = run.metrics()["curtailed_share_max"]
        print(name, run.violation_steps, f"{run.loss_kwh:.1f} {run.curtailed_kwh:.1f} {worst:.2%}")
    assert opf.loss_kwh + opf.curtailed_kwh == pytest.approx(2292, abs=2)
    assert least.violation_steps <= 2 and least.loss_kwh + least.curtailed_kwh <= 2385
    assert fair.curtailment.der_share.max() < 0.75 * least.curtailment.der_share.max()


def test_a_learned_pair_holds_a_band_that_q_alone_cannot(tmp_path):
    study = sunny_study(tmp_path, f"curtail = true\n{RATED}", step_minutes=120)
    bundle = train(study)
    run, opf = simulate(study, bundle), run_opf(study)
    assert len(bundle.fleet(study).all_curves) == 10
    assert run.v_max_pu < study.band.v_max_pu + 1e-4
    assert run_opf(sunny_study(tmp_path, "", step_minutes=120)).v_max_pu > 1.035
    assert opf.curtailed_kwh <= run.curtailed_kwh < 1.5 * opf.curtailed_kwh
