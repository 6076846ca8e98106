import pytest

from equivar_trainer.sweep import Result
from equivar_trainer.sweep.hosting import hosting_curves


def result(seed, scale, over):
    """`over` is the steps above the band, of 200, or "diverged" or "failed"."""
    if over == "failed":
        return Result("s", seed, scale, "none", error="no")
    diverged, over = (1, 0) if over == "diverged" else (0, over)
    metrics = {"steps": 200, "overvoltage_steps": over, "diverged_steps": diverged}
    metrics |= {"violation_steps": 50, "solar_peak_kw": 10 * scale, "loss_kwh": 1.0}
    return Result("s", seed, scale, "none", metrics | {"v_max_pu": 1.0, "v_limit_pu": 1.05})


@pytest.mark.parametrize(
    ("seeds", "tolerated", "capacity", "stopped_by"),
    [
        ([[0, 0, 5]], 0, 2, "overvoltage"),
        ([[0, 0, 0]], 0, 3, None),
        ([[1, 0, 0]], 0, None, "overvoltage"),
        ([[0, 2, 3]], 1, 2, "overvoltage"),
        ([[0, 0, 0], [0, 1, 0]], 0, 1, "overvoltage"),
        ([[0, "diverged", 0]], 5, 1, "diverged"),
        ([[0, 0, 0], [0, "failed", 0]], 0, 1, "failed"),
    ],
)
def test_the_capacity_ends_at_the_first_level_that_any_seed_breaks(
    seeds, tolerated, capacity, stopped_by
):
    results = [
        result(seed, scale, over)
        for seed, levels in enumerate(seeds)
        for scale, over in enumerate(levels, 1)
    ]
    (curve,) = hosting_curves(reversed(results), tolerated)
    assert (curve.capacity and curve.capacity.pv_scale) == capacity
    assert (curve.stopped_by and curve.stopped_by.status) == stopped_by
