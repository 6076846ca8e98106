import numpy as np
import pytest

from equivar.simulation.settling import keeps_swinging

ROUNDS = np.arange(40)
JITTER = 1e-6 * (-1.0) ** ROUNDS


@pytest.mark.parametrize(
    ("q_kvar", "expected"),
    [
        (np.interp(ROUNDS, [0, 8, 25], [0, 100, 70]) + JITTER, False),
        (100 * (1 - np.exp(-ROUNDS / 5)) + JITTER, False),
        (0.5 * (-1.0) ** ROUNDS, True),
        (20 * np.sin(ROUNDS / 3), True),
        (100 * (1 - (-0.8) ** ROUNDS), True),
    ],
    ids=["one overshoot", "no overshoot", "chatter", "slow wave", "ringing"],
)
def test_only_repeated_swings_count(q_kvar, expected):
    tail_kvar = np.stack([q_kvar, 0 * q_kvar, -q_kvar], axis=1)[None]
    assert keeps_swinging(tail_kvar, np.full(3, 900.0)).tolist() == [[expected, False, expected]]


@pytest.mark.parametrize("rounding_kvar", [0, 1e-9])
def test_a_square_wave_swings_whatever_its_rounding(rounding_kvar):
    noise_kvar = rounding_kvar * np.random.default_rng(0).normal(size=40)
    tail_kvar = np.tile(np.repeat([50.0, -50.0], 4), 5) + noise_kvar
    assert keeps_swinging(tail_kvar[None, :, None], np.array([100.0])).all()
