"""The voltage band of a first study, and whether the feeder leaves it and its DERs restore it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from equivar.arrays import Array
from equivar.control.der import VIOLATION_TOLERANCE_PU, Band, Der
from equivar.feeder.base import Feeder
from equivar.profiles.schedule import Schedule
from equivar_cli.starter.trial import EFFORTS, Trial

USUAL = Band(0.95, 1.05)

_MOST_STEPS = 700
"""To search for a band on: enough to tell 1 % of steps from 4 %."""
_AIMS = ((0.04, 0.97), (0.01, 0.7))
"""The least share of steps to be outside the band, and of those to be restored. Best first."""


@dataclass(frozen=True)
class Choice:
    band: Band
    reason: str
    """How it was chosen and how the feeder fares in it, for the comment in the study."""
    meaningful: bool
    """The feeder leaves it, and the DERs were seen to restore it."""


def judge_band(trial: Trial, band: Band) -> Choice:
    """What can be said of a band that is given."""
    name = f"the band of {band.v_min_pu:g} to {band.v_max_pu:g} p.u."
    outside = trial.baseline.outside(band)
    out = int(outside.sum())
    steps = f"the run's {len(trial.steps):,} steps"
    if not trial.is_whole:
        steps = f"{len(trial.steps):,} steps sampled from the run"
    if not out:
        reason = (
            f"{_span(trial)} In {steps} the feeder never leaves {name}, so the curves can only "
            "lower the loss. For a harder study, add solar with solar_scale under [profiles], or "
            "use --band auto."
        )
        return Choice(band, reason, False)
    helped = trial.best_effort(band)
    left = int((helped.outside(band) & outside).sum())
    found = f"{_span(trial)} Of {steps}, {out:,} {'is' if out == 1 else 'are'} outside {name}"
    if not left:
        return Choice(band, f"{found}, and the DERs can restore it in all of them.", True)
    reason = (
        f"{found}, and the DERs cannot restore it in all of them with the settings tried: "
        f"{left:,} {'is' if left == 1 else 'are'} outside with the best at each step, and the "
        f"voltages span {helped.span} Those are a few shares of each reactive limit, so trained "
        "curves and the OPF of `equivar compare` may do better. Otherwise it takes more or larger "
        "DERs, or another band, such as --band auto finds."
    )
    if not trial.curtails and np.nanmax(helped.highest_pu) > band.v_max_pu + VIOLATION_TOLERANCE_PU:
        reason += " With --curtail, the DERs may also give up active power against high voltage."
    return Choice(band, reason, False)


def choose_band(feeder: Feeder, ders: Sequence[Der], run: Schedule) -> Choice:
    return search_band(Trial(feeder, ders, run))


def search_band(trial: Trial) -> Choice:
    """The band nearest to ±5 % that is often left, and that the DERs can restore."""
    idle = trial.baseline
    rows = np.unique(np.linspace(0, len(trial.steps) - 1, _MOST_STEPS).astype(int))
    solved = np.isfinite(idle.lowest_pu)
    rows = rows[solved[rows]] if solved[rows].any() else np.flatnonzero(solved)
    tried = trial.together(rows, (*EFFORTS, 0.0) if trial.own else EFFORTS)
    lowest = np.array([idle.lowest_pu[rows], *(each.lowest_pu for each in tried)])
    highest = np.array([idle.highest_pu[rows], *(each.highest_pu for each in tried)])
    for (leaves, restored), band in product(_AIMS, _nearest_first(lowest[0], highest[0])):
        out = band.is_left(lowest[0], highest[0])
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
                f"the DERs together can bring {held.sum()} of those back"
            )
            return Choice(band, f"{_span(trial)} {rule}: {figures}.", True)
    cause = "No band was found that the feeder often leaves and that these DERs can restore"
    return Choice(USUAL, f"{_span(trial)} {cause}, so this is the usual ±5 %.", False)


def _span(trial: Trial) -> str:
    working = ", but with the feeder's own controls working," if trial.has_controls else ""
    condition = f"Without Volt/Var control{working}"
    if trial.own:
        condition = (
            "As-is, with the power factors, kvar settings and curves of the model's own units,"
        )
    text = f"{condition} the voltages span {trial.baseline.span}"
    if diverged := np.isnan(trial.baseline.lowest_pu).sum():
        text += f" The power flow diverged at {diverged} steps, which count as out of band."
    return text


def _oddness(thousandths: int) -> int:
    """How much further from the usual limit a round one may be, and still be preferred."""
    if thousandths % 10 == 0:
        return 0
    return 4 if thousandths % 5 == 0 else 12


def _nearest_first(lowest: Array, highest: Array) -> list[Band]:
    """Bands around 1 p.u. whose limits are the usual ones, or within the range of the extremes."""

    def limits(extremes: Array, usual: float) -> list[tuple[int, float]]:
        """Each with its distance from `usual` in thousandths, plus a little unless it is round."""
        first, last = np.clip([extremes.min(), extremes.max()], 0.55, 1.45) * 100
        home = round(usual * 1000)
        grid = {home, *range(10 * int(first), 10 * int(last) + 11)}
        return [(abs(n - home) + _oddness(n), n / 1000) for n in grid]

    pairs = product(limits(lowest, USUAL.v_min_pu), limits(highest, USUAL.v_max_pu))
    ranked = sorted((a + b, low, high) for (a, low), (b, high) in pairs if low < 1 < high)
    return [Band(low, high) for _, low, high in ranked]
