"""The OPF, the fits and the comparison hold each bus to its own band."""

import pytest

from equivar import simulate
from equivar.control.der import Ratings
from equivar_trainer import compare, train
from equivar_trainer.comparison.controllers import make_fleet
from equivar_trainer.opf import solve_opf
from equivar_trainer.opf.reference import reference_opf
from tests.study.ridge import ridge, zone

EXEMPT_END = 'exempt = ["end"]\n' + zone("mid", v_min_pu=0.98)
WIDE_END = zone("end", v_min_pu=0.9)


def test_the_opf_lifts_a_zone_to_its_limit_and_leaves_an_exempt_bus_low(tmp_path):
    study = ridge(tmp_path, "v_min_pu = 0.99\n" + EXEMPT_END)
    problem = study.run[:], Ratings.of(study.ders), study.limits
    found = solve_opf(study.plant(), *problem)
    _, mid_pu, end_pu = found.solutions.v_pu[-1]
    assert found.feasible.all()
    assert mid_pu == pytest.approx(0.98, abs=1e-7)
    assert end_pu < 0.97
    linear = study.feeder.plant(study.ders, "linear")
    expected = reference_opf(linear, *problem)
    assert solve_opf(linear, *problem).q_kvar == pytest.approx(expected, abs=0.1)


def test_curves_spend_no_loss_on_a_bus_that_its_own_band_allows(tmp_path):
    """Its voltages are all below the study's band, so the curves must reach down there too."""
    study = ridge(tmp_path, "v_min_pu = 0.99\n" + zone("mid", v_min_pu=0.9) + WIDE_END)
    run = simulate(study, make_fleet("ieee1547-optimised", study))
    assert run.violation_steps == 0
    assert run.v_min_pu < 0.96


@pytest.mark.long
def test_learned_curves_hold_a_zone_from_an_exempt_bus(tmp_path):
    study = ridge(tmp_path, "v_min_pu = 0.99\n" + EXEMPT_END)
    run = simulate(study, train(study))
    assert (simulate(study).violation_steps, run.violation_steps) == (3, 0)
    assert run.node_lowest_pu[run.nodes.index("end")] < 0.98


def test_the_droop_spans_the_band_at_its_own_bus(tmp_path):
    (curve,) = make_fleet("droop", ridge(tmp_path, WIDE_END)).curves
    assert curve.v_pu.tolist() == [0.9, 1.05]


def test_what_is_out_of_reach_is_placed_by_each_bus_s_own_band(tmp_path):
    study = ridge(tmp_path, zone("head", v_min_pu=0.9, v_max_pu=0.92))
    (period,) = compare(study, [], draws=0).out_of_reach.periods
    assert (period.cause, period.bus, period.v_pu) == ("high", "head", pytest.approx(1.0))
