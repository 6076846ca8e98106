"""A voltage band worth studying: one that the feeder leaves, and that its DERs can restore."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from equivar.arrays import Array, Matrix
from equivar.control.der import VIOLATION_TOLERANCE_PU, Band, Der
from equivar.errors import PowerFlowDivergedError
from equivar.feeder.base import Feeder
from equivar.plant.base import concatenate
from equivar.profiles.schedule import Schedule

USUAL = Band(0.95, 1.05)

_MOST_STEPS = 700
_EFFORTS = (0, 0.2, -0.2, 0.5, -0.5, 0.85, -0.85)
"""Shares of their reactive limits that the DERs try together. The rest is the curves' margin."""
_AIMS = ((0.04, 0.97), (0.01, 0.7))
"""The least share of steps to be outside the band, and of those to be restored. Best first."""


@dataclass(frozen=True)
class Choice:
    band: Band
    reason: str
    """How it was chosen, for the comment in the study."""
    meaningful: bool


def choose_band(feeder: Feeder, ders: Sequence[Der], run: Schedule) -> Choice:
    lowest, highest = _extremes(feeder, ders, run)
    span = f"Without control the voltages span {lowest[0].min():.3f} to {highest[0].max():.3f} p.u."
    for (leaves, restored), band in product(_AIMS, _nearest_first(lowest[0], highest[0])):
        out = band.excess_pu(lowest[0], highest[0]) > VIOLATION_TOLERANCE_PU
        if out.mean() < leaves:
            continue
        held = (band.excess_pu(lowest[:, out], highest[:, out]) <= 0).any(axis=0)
        if held.mean() >= restored:
            rule = (
                "This is the usual ±5 % band"
                if band == USUAL
                else "This is no grid code, so put in your own limits. It is the band nearest "
                "to ±5 %, in round figures, that is often left and that the DERs can restore"
            )
            figures = (
                f"of {len(out)} steps sampled from the run, {out.sum()} are outside it, and "
                f"the DERs together can bring {held.sum()} of those back."
            )
            return Choice(band, f"{span} {rule}: {figures}", True)
    cause = "No band was found that the feeder often leaves and that these DERs can restore"
    return Choice(USUAL, f"{span} {cause}, so this is the usual ±5 %.", False)


def _extremes(feeder: Feeder, ders: Sequence[Der], run: Schedule) -> tuple[Matrix, Matrix]:
    """[efforts, steps] the lowest and highest voltage; NaN where an effort has no solution."""
    steps = np.unique(np.linspace(0, len(run) - 1, _MOST_STEPS).astype(int))
    scenarios = concatenate([run[step : step + 1] for step in steps])
    limit_kvar = np.tile([der.q_max_kvar for der in ders], (len(steps), 1))
    plant = feeder.plant(ders)
    voltages = (plant.solve(scenarios, effort * limit_kvar).v_pu for effort in _EFFORTS)
    lowest, highest = np.stack([(v.min(axis=1), v.max(axis=1)) for v in voltages], axis=1)
    if not (solved := np.isfinite(lowest[0])).any():
        raise PowerFlowDivergedError(
            f"{feeder.name}: the power flow diverged at every step. Check the units of loads "
            "and impedances."
        )
    return lowest[:, solved], highest[:, solved]


def _nearest_first(lowest: Array, highest: Array) -> list[Band]:
    """Bands around 1 p.u. whose limits are the usual ones, or within the range of the extremes."""

    def limits(extremes: Array, usual: float) -> list[tuple[int, float]]:
        """Each with its distance from `usual` in thousandths, plus a little unless it is round."""
        first, last = np.clip([extremes.min(), extremes.max()], 0.55, 1.45) * 100
        home = round(usual * 1000)
        grid = {home, *range(10 * int(first), 10 * int(last) + 11)}
        return [(abs(n - home) + 4 * bool(n % 10) + 8 * bool(n % 5), n / 1000) for n in grid]

    pairs = product(limits(lowest, USUAL.v_min_pu), limits(highest, USUAL.v_max_pu))
    ranked = sorted((a + b, low, high) for (a, low), (b, high) in pairs if low < 1 < high)
    return [Band(low, high) for _, low, high in ranked]
