from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from equivar import PiecewiseCurve, PowerFlowDivergedError, droop_curves
from equivar_trainer.methods.closed_loop import ClosedLoop
from equivar_trainer.problem import Problem
from equivar_trainer.selection import Candidate, choose, given_up, is_decided, margin_pu, score

WEIGHTS = np.array([0.5, 0.3, 0.2])


def candidate(violation_share, loss_kw, unfair_kw=0.0):
    return Candidate((), None, 1.0, violation_share, loss_kw, unfair_kw)


def test_a_score_is_the_weighted_share_outside_and_the_mean_loss():
    excess_pu, loss_kw = np.array([-0.01, 5e-5, 0.002]), np.array([10.0, 20.0, 30.0])
    assert score(excess_pu, loss_kw, WEIGHTS) == pytest.approx((0.2, 17.0))


def test_a_diverged_scenario_is_outside_and_loses_as_much_as_the_worst():
    inside_pu = np.full(3, -0.01)
    assert score(inside_pu, np.array([10.0, np.nan, 30.0]), WEIGHTS) == pytest.approx((0.3, 20.0))
    assert score(inside_pu, np.full(3, np.nan), WEIGHTS) == pytest.approx((1.0, np.inf))


@pytest.mark.parametrize(("tolerance", "expected"), [(0.0, 0), (0.011, 1), (0.11, 2)])
def test_the_least_loss_wins_among_those_that_remove_nearly_as_much(tolerance, expected):
    """With 0.6 out of band, the best removes 0.5, and the others 1 % and 10 % less."""
    candidates = [candidate(0.1, 30.0), candidate(0.105, 20.0), candidate(0.15, 10.0)]
    assert choose(candidates, 0.6, tolerance) is candidates[expected]


def test_where_nothing_helps_no_further_violation_is_tolerated():
    candidates = [candidate(0.2, 30.0), candidate(0.201, 10.0)]
    assert choose(candidates, 0.1, 0.5) is candidates[0]


def test_unfairness_counts_as_loss():
    candidates = [candidate(0.0, 10.0, unfair_kw=5.0), candidate(0.0, 12.0)]
    assert choose(candidates, 0.5, 0.01) is candidates[1]


def day(violation_steps, taps, capacitors=0):
    operations = {"tap_operations": taps, "capacitor_operations": capacitors}
    return SimpleNamespace(times=range(1440), violation_steps=violation_steps, **operations)


@pytest.mark.parametrize(
    ("run", "reference", "expected"),
    [
        (day(1, 14), day(0, 10), (0, 0)),
        (day(3, 14, 2), day(0, 10), (2, 2)),
        (day(0, 225), day(9, 150, 50), (0, 5)),
    ],
)
def test_a_minute_a_day_and_a_few_operations_are_not_yet_given_up(run, reference, expected):
    assert given_up(run, reference) == expected


def test_of_the_safe_candidates_the_one_that_gives_up_least_wins_whatever_its_loss():
    figures = (0.0, 10.0, (1, 0)), (0.0, 20.0, (0, 9)), (0.0, 30.0, (0, 2)), (0.1, 5.0, (0, 0))
    candidates = [replace(candidate(*each[:2]), given_up=each[2]) for each in figures]
    assert choose(candidates, 0.5, 0.01) is candidates[2]


@pytest.mark.parametrize(
    ("first", "last", "expected"),
    [
        (candidate(0.004, 10.0), candidate(0.0, 11.0), True),
        (candidate(0.004, 10.0), candidate(0.004, 9.0), False),
        (candidate(0.006, 10.0), replace(candidate(0.005, 11.0), price=8.0), False),
        (candidate(0.006, 10.0), candidate(0.007, 11.0), False),
        (candidate(0.006, 10.0), replace(candidate(0.007, 11.0), price=8.0), True),
        (candidate(1.0, np.inf), candidate(1.0, np.inf), False),
    ],
)
def test_the_choice_is_decided_once_a_higher_price_buys_no_safety(first, last, expected):
    assert is_decided([first, last], 0.5, 0.01) == expected


def test_curves_that_all_collapse_the_feeder_are_refused():
    with pytest.raises(PowerFlowDivergedError, match="all the curves"):
        choose([candidate(1.0, np.inf)], 0.5, 0.01)


@pytest.mark.parametrize(
    ("worst_pu", "expected_pu"), [(-0.02, 0.001), (-0.0004, 0.0004), (0.003, 0), (np.inf, 0)]
)
def test_the_margin_is_the_room_that_the_droop_leaves(worst_pu, expected_pu):
    assert margin_pu(np.array([-0.03, worst_pu])) == expected_pu


class Fixed:
    """A shape with no parameters."""

    def __init__(self, curves):
        self._curves = curves

    def curves(self):
        return self._curves

    def knots(self):
        return tuple(torch.tensor(np.array([(c.v_pu, c.q_kvar) for c in self._curves])).unbind(1))


def test_a_droop_is_chosen_over_curves_that_collapse_the_feeder(study):
    huge = tuple(replace(der, q_min_kvar=-50_000.0) for der in study.ders)
    small = replace(study, ders=huge).with_spec(uncertainty=None).with_training(max_scenarios=20)
    loop = ClosedLoop(Problem(small))
    droop = loop.judge(Fixed(droop_curves(study.ders, study.band)[0]), 1.0)
    collapsing = loop.judge(Fixed([PiecewiseCurve([0.9, 1.1], [-50_000, -50_000])] * 5), 1.0)
    assert (collapsing.violation_share, collapsing.loss_kw) == pytest.approx((1.0, np.inf))
    assert loop.choose([collapsing, droop]) is droop
