import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from equivar.control.curves import BlendedCurve, PiecewiseCurve
from equivar.control.der import Der, Ratings
from equivar_trainer.problem.equilibrium import equilibrium
from equivar_trainer.shapes.network import MonotoneNetwork, TwoInputNetwork

RATINGS = Ratings.of(
    [Der("a", "1", -400.0, 400.0), Der("b", "2", -10.0, 50.0), Der("c", "3", 0, 200)]
)


def random_network(seed, scale, cap=1e9, full_range=True):
    ends, caps = (np.full(3, 0.97), np.full(3, 1.03)), np.full(3, cap)
    network = MonotoneNetwork(
        RATINGS, *ends, caps, neurons=20, sharpness=1.0, full_range=full_range
    )
    with torch.no_grad():
        network.logits[:] = torch.tensor(
            np.random.default_rng(seed).normal(0, scale, network.logits.shape)
        )
    return network


@settings(deadline=None, max_examples=150)
@given(
    st.integers(0, 2**32), st.sampled_from([0, 1, 10, 1e3, 1e6]), st.floats(10, 1e7), st.booleans()
)
def test_curves_are_monotone_in_range_and_under_the_cap_for_any_parameters(seed, scale, cap, full):
    v = np.r_[-1e4, np.linspace(0.9, 1.1, 801), 1e4]
    limits = RATINGS.q_min_kvar, RATINGS.q_max_kvar
    for curve, low, high in zip(
        random_network(seed, scale, cap, full).curves(), *limits, strict=True
    ):
        q = curve(v)
        assert (np.diff(q) <= 1e-10).all()
        assert low - 1e-10 <= q[-1] <= q[0] <= high + 1e-10
        assert curve.max_slope() <= cap
        assert not full or (q[0], q[-1]) == pytest.approx((high, low), abs=1e-9)


@pytest.mark.parametrize("skew", [0.0, 3e-6])
def test_the_implicit_gradient_agrees_with_finite_differences(skew):
    rng, network = np.random.default_rng(1), random_network(1, 1.0, cap=40_000.0)
    reactance = 1e-5 * (np.eye(3) + 1.5) + skew * (np.eye(3, k=1) - np.eye(3, k=-1))
    idle_pu, weights = rng.uniform(0.95, 1.05, (30, 3)), torch.tensor(rng.normal(size=(30, 3)))
    low, high = np.full((30, 3), -150.0), np.full((30, 3), 150.0)

    def settled():
        return equilibrium(*network.knots(), idle_pu, reactance, low, high, 0 * low, 1e-13)

    q = settled()
    (weights * q).sum().backward()
    v = idle_pu + q.detach().numpy() @ reactance.T
    on_curves = np.array([curve(at) for curve, at in zip(network.curves(), v.T, strict=True)]).T
    assert q.detach().numpy() == pytest.approx(on_curves.clip(low, high), abs=0.5)
    assert (q.abs() > 150 - 1e-9).any()

    differences = torch.zeros_like(network.logits)
    with torch.no_grad():
        for place in np.ndindex(*differences.shape):
            for step, sign in (1e-5, 1), (-2e-5, -1), (1e-5, 0):
                network.logits[place] += step
                differences[place] += sign * (weights * settled()).sum() / 2e-5
    assert differences.abs().max() > 1
    assert network.logits.grad.numpy() == pytest.approx(differences.numpy(), abs=1e-3)


def random_two_input_network(seed, scale, cap):
    powers_kw = np.outer([900.0, 0.0, 50.0], np.linspace(0, 1, 4))
    network = TwoInputNetwork(random_network(seed, scale, cap), powers_kw)
    departures = np.random.default_rng(seed + 1).normal(0, scale, network.departures.shape)
    network.departures.data = torch.tensor(departures)
    return network


@settings(deadline=None, max_examples=100)
@given(
    st.integers(0, 2**32),
    st.sampled_from([0, 1, 10, 1e3, 1e6]),
    st.floats(10, 1e7),
    st.floats(-100, 1000) | st.floats(-1e9, 1e9),
)
def test_at_any_power_two_input_curves_are_monotone_in_range_and_under_the_cap(seed, scale, cap, p):
    v = np.r_[-1e4, np.linspace(0.9, 1.1, 801), 1e4]
    curves = random_two_input_network(seed, scale, cap).curves()
    assert [isinstance(curve, BlendedCurve) for curve in curves] == [True, False, True]
    for curve, low, high in zip(curves, RATINGS.q_min_kvar, RATINGS.q_max_kvar, strict=True):
        q = curve(v, np.full_like(v, p))
        assert (np.diff(q) <= 1e-10).all()
        assert low - 1e-10 <= q[-1] <= q[0] <= high + 1e-10
        assert (-np.diff(q) <= curve.max_slope() * np.diff(v) + 1e-10).all()
        assert curve.max_slope() <= cap


def test_the_equilibrium_blends_parts_as_the_exported_curves_do():
    rng, network = np.random.default_rng(2), random_two_input_network(2, 1.0, 40_000.0)
    reactance, idle_pu = 1e-5 * (np.eye(3) + 1.5), rng.uniform(0.96, 1.04, (30, 3))
    share, wide = rng.uniform(0, 1, (30, 3)) * [1, 0, 1], np.full((30, 3), 1e3)
    share[0] = 1, 0, 1
    q = equilibrium(*network.knots(), idle_pu, reactance, -wide, wide, 0 * wide, 1e-9, share)
    q = q.detach().numpy()
    inputs = zip(
        network.curves(), (idle_pu + q @ reactance.T).T, (share * [900, 0, 50]).T, strict=True
    )
    exact = np.transpose([curve(v, p) for curve, v, p in inputs])
    chord_error = (1 / 3) ** 2 / 8 * 0.77  # h²/8·max|tanh″|, with knots a third of a width apart
    assert (np.abs(q - exact) < chord_error * RATINGS.span_kvar / 2).all()


def test_gradients_reach_the_voltages_and_every_part_of_the_knots():
    rng = np.random.default_rng(3)
    v_pu = torch.tensor(np.linspace(0.97, 1.03, 4) + rng.uniform(-0.005, 0.005, (2, 4)))
    q_kvar = torch.tensor(-np.sort(rng.uniform(-200, 200, (3, 2, 4))))
    reactance, idle_pu = 1e-5 * np.array([[3, 1], [2, 4.0]]), rng.uniform(0.95, 1.05, (20, 2))
    share, limit = rng.uniform(0, 1, (20, 2)), np.full((20, 2), 120.0)

    def settled(*knots):
        return equilibrium(*knots, idle_pu, reactance, -limit, limit, 0 * limit, 1e-14, share)

    knots = v_pu.requires_grad_(), q_kvar.requires_grad_()
    assert torch.autograd.gradcheck(settled, knots, eps=1e-7, atol=1e-4, rtol=1e-4)


def test_the_network_can_take_the_shape_of_breakpoints_and_still_reach_its_limits():
    ends, caps = (np.full(3, 0.96), np.full(3, 1.04)), RATINGS.span_kvar / 0.005
    network = MonotoneNetwork(RATINGS, *ends, caps, neurons=400, sharpness=1.0, full_range=True)
    shares = np.array([1, 0.6, 0.6, 0])
    limits = zip(RATINGS.q_min_kvar, RATINGS.span_kvar, strict=True)
    targets = [
        PiecewiseCurve(np.array([0.94, 0.98, 1.01, 1.06]), a + b * shares) for a, b in limits
    ]
    network.imitate(targets)
    v = np.linspace(0.965, 1.035, 200)
    for curve, target, span in zip(network.curves(), targets, RATINGS.span_kvar, strict=True):
        assert curve(v) == pytest.approx(target(v), abs=0.002 * span)
        assert curve(np.array([0.958, 1.042])) == pytest.approx(target.q_kvar[[0, -1]], abs=1e-3)
