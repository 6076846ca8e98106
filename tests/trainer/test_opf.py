from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from equivar import load_feeder
from equivar.control.der import Band, Der, Ratings
from equivar.plant.base import Scenarios
from equivar_trainer.opf import solve_opf
from equivar_trainer.opf.reference import reference_opf


def worst_excess(band, solutions):
    return band.excess_pu(solutions.v_pu.min(axis=1), solutions.v_pu.max(axis=1))


@pytest.mark.parametrize("band", [Band(0.97, 1.03), Band(0.99, 1.01)], ids=["wide", "too narrow"])
@pytest.mark.parametrize("rated", [False, True])
def test_the_fast_path_equals_cvxpy(study, band, rated):
    ders = [replace(der, s_kva=0.8 * der.p_peak_kw) if rated else der for der in study.ders]
    problem = study.feeder.plant(ders, "linear"), study.run[0:1440][::24], Ratings.of(ders), band
    fast = solve_opf(*problem)
    assert fast.q_kvar == pytest.approx(reference_opf(*problem), abs=0.05)
    assert fast.feasible.all() == (band.v_min_pu == 0.97 and not rated)


def test_the_fast_path_equals_cvxpy_where_it_starts_from_a_few_of_many_buses():
    feeder = load_feeder("case141")
    ders = [Der(f"d{bus}", str(bus), -900.0, 900.0) for bus in (32, 52, 87, 106, 130, 141)]
    load = feeder.load_kva * np.linspace(0.2, 1.6, 12)[:, None]
    scenarios, band = Scenarios(load, np.zeros((12, 6))), Band(0.96, 1.04)
    problem = feeder.plant(ders, "linear"), scenarios, Ratings.of(ders), band
    fast = solve_opf(*problem)
    assert 0 < fast.feasible.sum() < 12
    assert fast.q_kvar == pytest.approx(reference_opf(*problem), abs=0.1)


@pytest.mark.parametrize("step", [100, 760, 1140])
def test_the_ac_opf_equals_a_general_nonlinear_solver(study, step):
    plant, scenario, ratings = study.plant(), study.run[step : step + 1], Ratings.of(study.ders)

    def solved(share):
        return plant.solve(scenario, (share * ratings.q_max_kvar)[None])

    def room(share):
        return 100 * (0.03 - np.abs(solved(share).v_pu[0] - 1))

    peer = minimize(
        lambda share: solved(share).loss_kw[0],
        np.zeros(5),
        method="SLSQP",
        bounds=[(-1, 1)] * 5,
        constraints={"type": "ineq", "fun": room},
        options={"eps": 1e-5, "ftol": 1e-10},
    )
    found = solve_opf(plant, scenario, ratings, study.band)
    assert found.solutions.loss_kw[0] == pytest.approx(peer.fun, rel=1e-5)
    assert worst_excess(study.band, found.solutions) < 1e-7


def test_the_reference_day_has_the_published_optimum(reference_study):
    study = reference_study
    found = solve_opf(study.plant(), study.run[0:1440], Ratings.of(study.ders), study.band)
    assert found.feasible.all()
    assert round(found.solutions.loss_kw.sum() / 60, 1) == 464.1


def test_a_hopeless_minute_gets_full_support_and_a_collapsed_one_is_flagged(study):
    scenarios, ratings = study.run[1140:1143], Ratings.of(study.ders)
    scenarios.load_kva[:] *= np.array([[3], [100], [1]])
    found = solve_opf(study.plant(), scenarios, ratings, study.band)
    assert found.feasible.tolist() == [False, False, True]
    assert found.solutions.converged.tolist() == [True, False, True]
    assert found.q_kvar[0] == pytest.approx(ratings.q_max_kvar)


def test_two_ders_on_one_bus_give_what_one_of_twice_the_size_gives(study):
    load, totals = study.run[1100:1200].load_kva, []
    for ders in [Der("a", "740", -600, 600)], [Der(name, "740", -300, 300) for name in "ab"]:
        scenarios = Scenarios(load, np.zeros((100, len(ders))))
        found = solve_opf(study.feeder.plant(ders), scenarios, Ratings.of(ders), study.band)
        totals.append(found.q_kvar.sum(axis=1))
    assert totals[1] == pytest.approx(totals[0], abs=0.01)
