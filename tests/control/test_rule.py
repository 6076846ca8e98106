from math import inf, isnan, nan

import numpy as np
import pytest

from equivar import CurveController, InputError, PiecewiseCurve
from equivar.control.channels import Channels
from equivar.control.der import Der, Ratings
from equivar.control.rule import next_cap, next_setpoint, share_left, step


@pytest.mark.parametrize(
    ("setpoint", "curve_value", "low", "high", "is_cap", "expected"),
    [
        (0, 40, -100, 100, False, 10),
        (0, -400, -100, 100, False, -25),
        (100, 100, -100, 100, False, 100),
        (inf, 40, 0, 80, True, 70),
        (40, -10, 0, 80, True, 30),
        (40, 500, 0, 80, True, 50),
        (80 - 1e-5, 500, 0, 80, True, inf),
        (inf, 40, 0, -1, True, inf),
    ],
)
def test_a_step_goes_a_share_of_the_way(setpoint, curve_value, low, high, is_cap, expected):
    assert step(setpoint, curve_value, 0.25, low, high, is_cap) == expected


def test_the_rule_takes_numbers_and_arrays_and_passes_on_a_missing_reading():
    assert next_setpoint(0.0, 40.0, 0.25, -100.0, 100.0) == 10
    moved = next_cap(np.array([[inf, 40.0]]), np.array([40.0, nan]), 0.25, np.array([80.0, 80.0]))
    assert (moved.shape, moved.dtype, moved[0, 0], isnan(moved[0, 1])) == ((1, 2), float, 70, True)


def test_a_move_tells_how_far_the_curve_was():
    assert share_left(0.0, step(0.0, 40.0, 0.25, -100.0, 100.0, False), 0.25, 200.0) == 40 / 200


@pytest.mark.parametrize("epsilon", [5, 0, -0.1, nan])
def test_a_controller_refuses_a_bad_step_size_for_its_cap(epsilon):
    curve = PiecewiseCurve([1.0, 1.05], [100, 0])
    with pytest.raises(InputError, match="above 0 and at most 1"):
        CurveController(curve, 0.1, curve, watt_epsilon=epsilon)


def test_channels_are_every_q_and_then_the_caps():
    ders = [Der("a", "1", -10, 30), Der("b", "2", -5, 5, p_peak_kw=80, curtail=True)]
    channels = Channels.capping(Ratings.of(ders))
    assert (channels.readers.tolist(), channels.span.tolist()) == ([0, 1, 1], [40, 10, 80])
    limits = channels.rule_limits(np.array([7.0, 60.0]))
    assert [side.tolist() for side in limits] == [[-10, -5, 0], [30, 5, 60]]
    q_kvar, p_kw = channels.split(np.full(2, inf), np.array([1.0, 2.0, 3.0]))
    assert (q_kvar.tolist(), p_kw.tolist()) == ([1, 2], [inf, 3])
    assert channels.by_der(np.array([False, False, True])).tolist() == [False, True]
