import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from equivar.control.der import Der
from equivar.control.fleet import Ratings
from equivar_trainer.fitting.equilibrium import equilibrium
from equivar_trainer.fitting.network import MonotoneNetwork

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
