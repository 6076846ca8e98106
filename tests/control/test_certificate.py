import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from equivar.control.certificate import Loop, certify
from equivar.control.curves import TanhCurve
from equivar.control.rule import next_setpoint
from equivar.errors import CertificateError

seeds = st.integers(0, 2**32)
shares = st.floats(0.05, 0.99)


class RandomFleet:
    """Random curves on a random linear feeder."""

    def __init__(self, seed, skew=0.0):
        self.rng = rng = np.random.default_rng(seed)
        self.size = size = int(rng.integers(1, 7))
        root, odd = rng.uniform(0, 1, (2, size, size))
        self.x = 1e-5 * (root @ root.T + 0.1 * np.eye(size) + skew * (odd - odd.T))
        self.idle = rng.uniform(0.99, 1.01, size)
        self.curves = [
            TanhCurve(0, -rng.uniform(0, 100, 3), rng.uniform(0.99, 1.01, 3), rng.uniform(10, 2000))
            for _ in range(size)
        ]
        self.slopes = np.array([curve.max_slope() for curve in self.curves])

    def start(self):
        return self.rng.uniform(-300, 300, self.size)

    def run(self, q, epsilon, lags):
        history = [q] * (1 + lags.max())
        for lag in lags:
            v = [(self.idle + self.x @ history[-1 - late])[n] for n, late in enumerate(lag)]
            target = np.array([curve(at) for curve, at in zip(self.curves, v, strict=True)])
            history.append(next_setpoint(history[-1], target, epsilon, -300, 300))
        return np.array(history[lags.max() :])


@pytest.mark.parametrize("delay", [0, 3])
def test_the_bound_for_a_symmetric_feeder_has_the_closed_form(delay):
    # √M·X·√M = [[2, 2], [2, 8]], whose largest eigenvalue is 5 + √13.
    x, slopes, gain = np.array([[2.0, 1], [1, 2]]), np.array([1.0, 4]), 5 + np.sqrt(13)
    found = certify(x, slopes, delay_rounds=delay)
    assert found.epsilon_max == pytest.approx(2 / (1 + gain * (1 + 2 * delay)))
    assert found.epsilon_max_paper == pytest.approx(2 / (1 + 3 * 4))
    assert found.admits(found.epsilon)
    assert found.rate < 1


@pytest.mark.parametrize("epsilon", [0.01, 0.2, 0.3, 0.39, 1.0])
def test_the_rate_is_the_worse_of_the_flat_and_the_steep_mode(epsilon):
    found = certify(np.eye(1), np.array([4.0]), epsilon=epsilon)
    assert found.rate == pytest.approx(max(1 - epsilon, abs(1 - 5 * epsilon)))


def test_the_bound_itself_is_not_admitted():
    found = certify(np.eye(1), np.array([3.0]))
    assert found.admits(0.499)
    with pytest.raises(CertificateError, match=r"0 < ε < 0\.5"):
        found.require(0.5, "here")


def test_the_default_step_is_safe_on_the_checked_sensitivities():
    found = certify(np.eye(1), np.array([9.0]), checked=[2 * np.eye(1)])
    assert found.epsilon < found.epsilon_max_checked == pytest.approx(2 / 19)
    assert found.epsilon_max == pytest.approx(2 / 10)


@settings(deadline=None, max_examples=60)
@given(seeds, shares)
def test_any_two_starts_approach_each_other_at_the_certified_rate(seed, share):
    fleet = RandomFleet(seed)
    epsilon = min(1.0, share * certify(fleet.x, fleet.slopes).epsilon_max)
    rate, prompt = (
        certify(fleet.x, fleet.slopes, epsilon=epsilon).rate,
        np.zeros((40, fleet.size), int),
    )
    gap = fleet.run(fleet.start(), epsilon, prompt) - fleet.run(fleet.start(), epsilon, prompt)
    distance = np.sqrt(np.einsum("ri,ij,rj->r", gap, fleet.x, gap))
    assert rate < 1
    assert (distance[1:] <= rate * distance[:-1] + 1e-12).all()


@settings(deadline=None, max_examples=15)
@given(seeds, st.floats(0, 0.5), st.integers(0, 3))
def test_the_fleet_converges_with_unbalanced_coupling_and_varying_delays(seed, skew, delay):
    fleet = RandomFleet(seed, skew)
    loop = Loop.of(fleet.x, fleet.slopes)
    epsilon = min(1.0, 0.8 * loop.largest_stable_step(delay))
    assume(epsilon > 0.02)
    rounds = 20 + int(np.log(1e-7) / np.log(max(loop.rate(epsilon, delay), 0.1)))
    lags = fleet.rng.integers(0, delay + 1, (2, rounds, fleet.size))
    ends = [fleet.run(fleet.start(), epsilon, lag)[-1] for lag in lags]
    assert ends[0] == pytest.approx(ends[1], abs=1e-2)


@settings(deadline=None, max_examples=60)
@given(seeds, st.floats(0, 1), shares)
def test_no_mix_of_slopes_is_slower_than_the_rate_on_an_unbalanced_feeder(seed, skew, share):
    fleet = RandomFleet(seed, skew)
    loop = Loop.of(fleet.x, fleet.slopes)
    epsilon = min(1.0, share * loop.largest_stable_step())
    assume(epsilon > 0)
    slopes = fleet.slopes * fleet.rng.choice([0, 0.5, 1, 1], (50, fleet.size))
    maps = (1 - epsilon) * np.eye(fleet.size) - epsilon * slopes[:, :, None] * fleet.x
    assert np.abs(np.linalg.eigvals(maps)).max() <= loop.rate(epsilon) + 1e-7 < 1 + 1e-7


def test_coupling_that_is_mostly_skew_gets_no_certificate():
    with pytest.raises(CertificateError, match="too steep"):
        certify(np.array([[1.0, 20], [-20, 1]]), np.ones(2))
