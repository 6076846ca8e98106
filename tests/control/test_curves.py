import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from equivar.control import ieee1547
from equivar.control.curves import PiecewiseCurve, TanhCurve
from equivar.control.der import Der
from equivar.control.rule import capability, next_setpoint
from equivar.errors import InputError


def test_one_neuron_has_slope_weight_times_gain():
    curve = TanhCurve(0.0, np.array([-50.0]), np.array([1.00037]), 300.0)
    assert 15_000 <= curve.max_slope() <= 15_000 * 1.001


@settings(deadline=None, max_examples=50)
@given(st.integers(0, 2**32), st.integers(1, 30), st.floats(1, 1e4))
def test_the_slope_bound_is_above_every_secant_and_close_to_the_steepest(seed, neurons, gain):
    rng = np.random.default_rng(seed)
    centres = 1 + rng.uniform(-5, 5, neurons) / gain
    curve = TanhCurve(0.0, -rng.exponential(10, neurons), centres, gain)
    v = 1 + np.linspace(-8, 8, 20_001) / gain
    steepest = (-np.diff(curve(v)) / np.diff(v)).max()
    assert steepest <= curve.max_slope() <= steepest * 1.001


@pytest.mark.parametrize(
    ("v_pu", "share"), [(0.9, 1), (0.92, 1), (0.95, 0.5), (1.0, 0), (1.05, -0.5), (1.2, -1)]
)
def test_the_default_1547_curve_follows_the_standards_table(v_pu, share):
    curve = ieee1547.default_curve(Der("a", "1", -44.0, 44.0))
    assert curve(np.array(v_pu)) == pytest.approx(44 * share)
    assert curve.max_slope() == pytest.approx(44 / 0.06)


def test_a_response_time_covers_ninety_percent_of_a_step():
    epsilon = ieee1547.epsilon_for(5.0)
    assert (1 - epsilon) ** 10 == pytest.approx(0.1)
    assert ieee1547.response_time_s(epsilon) == pytest.approx(5.0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: TanhCurve(0.0, np.array([1.0]), np.array([1.0]), 1.0),
        lambda: TanhCurve(0.0, np.array([-1.0]), np.array([1.0]), -1.0),
        lambda: TanhCurve(np.nan, np.array([-1.0]), np.array([1.0]), 1.0),
        lambda: PiecewiseCurve(np.array([0.9, 1.1]), np.array([-1.0, 1.0])),
        lambda: PiecewiseCurve(np.array([1.0, 1.0]), np.array([1.0, -1.0])),
    ],
)
def test_a_curve_that_rises_or_jumps_is_refused(make):
    with pytest.raises(InputError):
        make()


@pytest.mark.parametrize(("p_kw", "high_kvar"), [(0, 45), (30, 40), (50, 0), (60, 0)])
def test_capability_is_the_q_limit_cut_to_the_apparent_power_circle(p_kw, high_kvar):
    low, high = capability(np.array(-10.0), np.array(45.0), np.array(50.0), np.array(p_kw))
    assert (low, high) == (max(-10, -high_kvar), high_kvar)


@pytest.mark.parametrize(
    ("curve", "epsilon", "expected"), [(20, 0.1, 11), (20, 1, 20), (90, 0.5, 20)]
)
def test_a_round_moves_q_by_epsilon_of_the_way_to_the_limited_curve(curve, epsilon, expected):
    assert next_setpoint(10.0, curve, epsilon, -30.0, 30.0) == pytest.approx(expected)
