"""Judging candidate curves on held-out scenarios, and choosing one. These are pure functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from equivar.arrays import Vector
from equivar.control.curves import Curve
from equivar.control.der import VIOLATION_TOLERANCE_PU
from equivar.errors import PowerFlowDivergedError
from equivar.metrics import OPERATIONS

if TYPE_CHECKING:
    from equivar.simulation.results import Run
    from equivar_trainer.problem.equilibrium import Knots

TOLERANCE = 0.003
"""About one minute of a day's violations, which is within the noise of the held-out copies."""
UNCERTAIN_TOLERANCE = 0.0075
"""About two minutes. Those last need the worst errors in the worst minute, and cost the most."""
_MOST_MARGIN_PU = 1e-3
"""For days unlike any in training. It is a hundredth of the usual band, so it costs little."""

_HIGH_PRICE = 8.0
"""Below this, a stage that gains no safety may only be on the way to one that does."""
_SPARE_VIOLATION_SHARE = 1e-3
"""Of a run's steps, which is one minute of a day."""
_SPARE_OPERATIONS, _SPARE_OPERATION_SHARE = 4, 0.1
"""Any other curves move the count by about this much, as a control rests anywhere in its band."""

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
    given_up: tuple[int, int] = (0, 0)
    """As the function of that name has it, if there is a run whose gains are to be kept."""


def score(excess_pu: Vector, loss_kw: Vector, weights: Vector) -> tuple[float, float]:
    """The share of scenarios out of band, and their mean loss.

    One that diverged has a loss of NaN. It counts as out of band, and as losing as much as the
    worst of the others, so that a collapse never pays.
    """
    diverged = np.isnan(loss_kw)
    worst_kw = np.inf if diverged.all() else loss_kw[~diverged].max()
    outside = diverged | (excess_pu > VIOLATION_TOLERANCE_PU)
    return float(weights @ outside), float(weights @ np.where(diverged, worst_kw, loss_kw))


def given_up(run: "Run", reference: "Run") -> tuple[int, int]:
    """The steps out of band, and then the operations, that `run` has clearly more of."""
    own, other = (sum(kind.of(each) for kind in OPERATIONS) for each in (run, reference))
    most_steps = reference.violation_steps + int(_SPARE_VIOLATION_SHARE * len(reference.times))
    most_operations = other + max(_SPARE_OPERATIONS, int(_SPARE_OPERATION_SHARE * other))
    return max(run.violation_steps - most_steps, 0), max(own - most_operations, 0)


def choose(
    candidates: Sequence[Candidate[Chosen]], uncontrolled_share: float, tolerance: float
) -> Candidate[Chosen]:
    """The least loss among those that remove all but `tolerance` of what the best one removes.

    `uncontrolled_share` of the scenarios are out of band with no control. Ahead of the loss comes
    what a candidate has `given_up`.
    """
    best = min(candidate.violation_share for candidate in candidates)
    tolerated = best + tolerance * max(uncontrolled_share - best, 0.0)
    safe = (candidate for candidate in candidates if candidate.violation_share <= tolerated)
    chosen = min(safe, key=lambda each: (each.given_up, each.loss_kw + each.unfair_kw))
    if chosen.loss_kw == np.inf:
        raise PowerFlowDivergedError(
            "the power flow diverges under all the curves that were tried. Check the q limits."
        )
    return chosen


def is_decided(
    candidates: Sequence[Candidate[Chosen]], uncontrolled_share: float, tolerance: float
) -> bool:
    """Whether a higher price has nothing left to buy.

    The last one lost to an earlier one. That is safe enough even beside one that is never out of
    band, or else the last is no safer although its price is high.
    """
    if any(candidate.loss_kw == np.inf for candidate in candidates):
        return False
    chosen = choose(candidates, uncontrolled_share, tolerance)
    last, enough = candidates[-1], tolerance * uncontrolled_share
    if last.price >= _HIGH_PRICE:
        enough = max(enough, last.violation_share)
    return chosen is not last and chosen.violation_share <= enough and not any(chosen.given_up)


def margin_pu(droop_excess_pu: Vector) -> float:
    """How far inside the band's edges to work, from each scenario's excess under a straight droop.

    Where the droop holds them all with room to spare, a fit that only just does would be the less
    safe on an unseen day. So the fit keeps some of that room too.
    """
    return float(np.clip(-droop_excess_pu.max(), 0.0, _MOST_MARGIN_PU))
