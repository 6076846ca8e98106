import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from equivar.control.certificate import certify, converges, loop_matrix
from equivar.control.curves import TanhCurve
from equivar.control.rule import next_cap, next_setpoint

seeds = st.integers(0, 2**32)
seeded = settings(deadline=None, max_examples=60, derandomize=True)


class RandomPairs:
    """A random radial feeder, perhaps on three coupled phases, with two random curves a DER."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.size = size = int(rng.integers(1, 7))
        on_path = np.eye(size)
        for bus in range(1, size):
            on_path[bus] += on_path[rng.integers(bus)]
        x = rng.uniform(2e-6, 2e-5, size)
        z = on_path * (x * rng.uniform(0.2, 5, size) + 1j * x) @ on_path.T
        phases = rng.integers(rng.choice([1, 3]), size=size)
        apart = phases[:, None] - phases
        z *= np.where(apart == 0, 1, 0.4 * np.exp(2j * np.pi / 3 * apart))
        self.r, self.x = z.real, z.imag
        self.available = rng.uniform(100, 500, size)
        self.idle = rng.uniform(0.995, 1.01, size) - self.r @ self.available
        self.curtailing = rng.random(size) < 0.8
        self.var = [self._curve(0) for _ in range(size)]
        self.watt = [self._curve(300) for _ in range(size)]
        curves = [*self.var, *np.array(self.watt)[self.curtailing]]
        self.slopes = np.array([curve.max_slope() for curve in curves])
        self.matrix = loop_matrix(self.x, self.r, self.curtailing)

    def _curve(self, offset):
        rng = self.rng
        steps = -rng.uniform(0, 100, 3), rng.uniform(0.99, 1.01, 3)
        return TanhCurve(offset, *steps, rng.uniform(10, 1000))

    def run(self, epsilon, watt_epsilon, rounds):
        q = self.rng.uniform(-300, 300, self.size)
        cap = np.where(self.curtailing, self.rng.uniform(0, self.available), np.inf)
        path = []
        for _ in range(rounds):
            p = np.minimum(cap, self.available)
            path.append(np.r_[q, p])
            v = self.idle + self.x @ q + self.r @ p
            var, watt = (
                np.array([curve(at) for curve, at in zip(curves, v, strict=True)])
                for curves in (self.var, self.watt)
            )
            q = next_setpoint(q, var, epsilon, -300, 300)
            watt = np.where(self.curtailing, watt, np.inf)
            cap = next_cap(cap, watt, watt_epsilon, self.available)
        return np.array(path)

    def distances(self, *settings):
        return np.linalg.norm(self.run(*settings) - self.run(*settings), axis=1)


def test_one_der_has_the_gain_of_both_curves_together():
    matrix = loop_matrix(np.array([[2.0]]), np.array([[8.0]]), np.array([True]))
    found = certify(matrix, np.array([3.0, 0.5]))
    assert found.epsilon_max == pytest.approx(2 / (1 + 2 * 3 + 8 * 0.5))


@seeded
@given(seeds, st.floats(0.1, 0.99))
def test_a_certified_pair_converges_at_its_rate(seed, share):
    fleet = RandomPairs(seed)
    epsilon = min(1.0, share * certify(fleet.matrix, fleet.slopes, epsilon=1).epsilon_max)
    assume(epsilon > 0.01)
    rate = certify(fleet.matrix, fleet.slopes, epsilon=epsilon).rate
    assert rate < 1
    rounds = int(np.clip(np.log(1e-7) / np.log(max(rate, 1e-3)), 4, 400))
    scaled = fleet.distances(epsilon, epsilon, rounds) / max(rate, 1e-3) ** np.arange(rounds)
    # The rate holds in a norm of its own, so this one may swing by a fixed factor, but not grow.
    assert scaled[rounds // 2 :].max() <= 2 * scaled[: rounds // 2].max()


@settings(seeded, max_examples=25)
@given(seeds, st.floats(0.03, 0.5), st.floats(0.03, 0.5))
def test_a_pair_with_two_step_sizes_converges_where_the_criterion_holds(seed, first, second):
    fleet = RandomPairs(seed)
    epsilons = np.where(np.arange(len(fleet.slopes)) < fleet.size, first, second)
    assume(converges(fleet.matrix, fleet.slopes, epsilons))
    distances = fleet.distances(first, second, 300)
    assert distances[-1] < 0.01 * distances[0]


@pytest.mark.parametrize("delay", [0, 2])
def test_with_equal_step_sizes_the_two_criteria_agree(delay):
    matrix, slopes = np.array([[2.0, 1], [0.5, 2]]), np.array([1.0, 3])
    bound = certify(matrix, slopes, delay_rounds=delay).epsilon_max
    assert converges(matrix, slopes, np.full(2, 0.95 * bound), delay)
    assert not converges(matrix, slopes, np.full(2, 1.01 * bound), delay)


def test_a_cap_moves_toward_the_curve_and_lifts_once_it_cannot_bind():
    assert next_cap(np.inf, 40.0, 0.25, 100.0) == 85
    assert next_cap(60.0, 500.0, 0.25, 100.0) == 70
    assert next_cap(60.0, -10.0, 0.5, 100.0) == 30
    assert next_cap(60.0, 500.0, 0.25, 50.0) == np.inf


@pytest.mark.parametrize("kind", [float, np.atleast_1d])
def test_a_cap_is_lifted_under_a_steady_sun_too(kind):
    cap_kw = kind(1000.0)
    for _ in range(300):
        cap_kw = next_cap(cap_kw, kind(5000.0), 0.05, kind(4000.0))
    assert cap_kw == np.inf
