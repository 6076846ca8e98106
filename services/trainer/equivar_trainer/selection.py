"""Judging candidate curves on held-out scenarios, and choosing one. These are pure functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from equivar.arrays import Vector
from equivar.control.curves import Curve
from equivar.control.der import VIOLATION_TOLERANCE_PU
from equivar.errors import PowerFlowDivergedError

if TYPE_CHECKING:
    from equivar_trainer.problem.equilibrium import Knots

TOLERANCE = 0.003
"""About one minute of a day's violations, which is within the noise of the held-out copies."""
UNCERTAIN_TOLERANCE = 0.0075
"""About two minutes. Those last need the worst errors in the worst minute, and cost the most."""
_MOST_MARGIN_PU = 1e-3
"""For days unlike any in training. It is a hundredth of the usual band, so it costs little."""

Curves = TypeVar("Curves", bound=Sequence[Curve], covariant=True)
Chosen = TypeVar("Chosen", bound=Sequence[Curve])


@dataclass(frozen=True)
class Candidate(Generic[Curves]):
    curves: Curves
    knots: "Knots"
    """The same curves as torch evaluated them."""
    price: float
    violation_share: float
    """Of the held-out scenarios, as is the mean loss."""
    loss_kw: float
    """With what is curtailed."""
    unfair_kw: float = 0.0
    """What the study's `fairness` adds to that in choosing."""


def score(excess_pu: Vector, loss_kw: Vector, weights: Vector) -> tuple[float, float]:
    """The share of scenarios out of band, and their mean loss.

    One that diverged has a loss of NaN. It counts as out of band, and as losing as much as the
    worst of the others, so that a collapse never pays.
    """
    diverged = np.isnan(loss_kw)
    worst_kw = np.inf if diverged.all() else loss_kw[~diverged].max()
    outside = diverged | (excess_pu > VIOLATION_TOLERANCE_PU)
    return float(weights @ outside), float(weights @ np.where(diverged, worst_kw, loss_kw))


def choose(
    candidates: Sequence[Candidate[Chosen]], uncontrolled_share: float, tolerance: float
) -> Candidate[Chosen]:
    """The least loss among those that remove all but `tolerance` of what the best one removes.

    `uncontrolled_share` of the scenarios are out of band with no control.
    """
    best = min(candidate.violation_share for candidate in candidates)
    tolerated = best + tolerance * max(uncontrolled_share - best, 0.0)
    safe = (candidate for candidate in candidates if candidate.violation_share <= tolerated)
    chosen = min(safe, key=lambda candidate: candidate.loss_kw + candidate.unfair_kw)
    if chosen.loss_kw == np.inf:
        raise PowerFlowDivergedError(
            "the power flow diverges under all the curves that were tried. Check the q limits."
        )
    return chosen


def margin_pu(droop_excess_pu: Vector) -> float:
    """How far inside the band's edges to work, from each scenario's excess under a straight droop.

    Where the droop holds them all with room to spare, a fit that only just does would be the less
    safe on an unseen day. So the fit keeps some of that room too.
    """
    return float(np.clip(-droop_excess_pu.max(), 0.0, _MOST_MARGIN_PU))
