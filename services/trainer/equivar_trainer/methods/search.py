"""The least cost over a few numbers, where there is no gradient and each cost takes real runs.

The numbers are scaled so that a change of 1 in any of them is worth trying.
"""

from collections.abc import Callable, Sequence

import numpy as np
from cmaes import CMA

from equivar.arrays import Indices, Matrix, Vector

Costs = Callable[[Sequence[Vector]], Vector]
"""Of several points, which can be worked out side by side."""

POPULATION = 12
"""It does not follow the number of workers, or the result would."""
_PATIENCE = 8
"""Generations without a new best, after which a search ends."""


def search(
    costs: Costs,
    starts: Sequence[Vector],
    bounds: Matrix,
    spread: float,
    generations: int,
    seed: int,
    on_generation: Callable[[int], None],
) -> Vector:
    """The best point that CMA-ES meets within `bounds` [2, n], going out from the best start.

    So it is never worse than any start, and of equals it is the earliest.
    """
    found = costs(starts)
    best, least, last_gain = starts[int(found.argmin())], found.min(), 0
    # Points are clipped, not drawn again, as the best often lies on a bound.
    strategy = CMA(np.r_[best, 0.0], spread, seed=seed % 2**32, population_size=POPULATION)
    for generation in range(1, generations + 1):
        drawn = np.array([strategy.ask() for _ in range(POPULATION)])
        points = drawn[:, :-1].clip(*bounds)  # the last number is spare: CMA takes two or more
        found = costs(list(points))
        if found.min() < least:
            best, least, last_gain = points[found.argmin()], found.min(), generation
        ranks = found.argsort(kind="stable").argsort()
        beyond = np.square(drawn[:, :-1] - points).sum(axis=1)
        strategy.tell(list(zip(drawn, (ranks + beyond).tolist(), strict=True)))
        on_generation(generation)
        if generation - last_gain >= _PATIENCE:
            break
    on_generation(generations)
    return best


def fewest_changes(
    costs: Costs, point: Vector, home: Vector, groups: Sequence[Indices], least_gain: float
) -> Vector:
    """`point`, with numbers put back to `home` until each group that differs gains `least_gain`."""

    def without(group: Indices) -> Vector:
        fewer = point.copy()
        fewer[group] = home[group]
        return fewer

    (cost,) = costs([point])
    while changed := [group for group in groups if (point[group] != home[group]).any()]:
        gains = costs([without(group) for group in changed]) - cost
        idle = [changed[n] for n in gains.argsort(kind="stable") if gains[n] < least_gain]
        if not idle:
            break
        for group in idle:  # one at a time, since two may each stand in for the other
            if (other := costs([without(group)])[0]) - cost < least_gain:
                point, cost = without(group), other
    return point
