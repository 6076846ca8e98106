"""Fitting curves to the equilibrium they reach: least loss, plus a price on leaving the band.

The price rises stage by stage. Each stage leaves a candidate, and held-out scenarios pick one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from equivar.arrays import Indices, Vector
from equivar.control.der import VIOLATION_TOLERANCE_PU
from equivar.control.fleet import Ratings
from equivar.plant.base import concatenate
from equivar.progress import Progress
from equivar.study.model import Study
from equivar_trainer.fitting.surrogate import Knots, Sensitivities, Surrogate
from equivar_trainer.scenarios import TrainingSet

_PRICES = (0.5, 1.5, 3.0, 8.0, 24.0)
"""Of a step out of band, in units of the loss that the whole fleet at full q would cause."""
_STEPS_PER_STAGE = 250
_STEPS_PER_SEARCH = 25
_SOFTNESS_PU = 5e-5
_NEAR_PU = 1.5e-3
_COPIES = 16
_COPY_VALUES = 8_000_000
_MOST_NEAR = 3000
_RESHUFFLED_WEIGHT = 0.2
_TOLERATED_SHARE = 0.003

Curves = TypeVar("Curves", covariant=True)


class Shape(Protocol[Curves]):
    """A family of curves with trainable parameters."""

    def knots(self) -> Knots: ...

    def optimiser(self) -> torch.optim.Optimizer: ...

    def constrain(self) -> None:
        """Bring the parameters back into their allowed ranges."""

    def curves(self) -> Curves: ...


@dataclass(frozen=True)
class Candidate(Generic[Curves]):
    curves: Curves
    knots: Knots
    """The same curves as torch evaluated them."""
    price: float
    violation_share: float
    """Of the held-out scenarios, as is the mean loss."""
    loss_kw: float


class _Copies:
    """The training scenarios, then noisy and reshuffled copies of them."""

    def __init__(
        self, study: Study, base: TrainingSet, model: Sensitivities, rng: np.random.Generator
    ) -> None:
        width = len(model.dv_dq) + 10 * len(study.ders)
        count = min(_COPIES * min(len(base), 1500), _COPY_VALUES // width) // 2
        rows = np.resize(rng.permutation(len(base)), count)
        parts = [base.scenarios, base.noisy(rows, rng), base.reshuffled(rows, rng)]
        weights = np.r_[base.weights, base.weights[rows], _RESHUFFLED_WEIGHT * base.weights[rows]]
        self.weights: Vector = weights / weights.sum()
        self.surrogate = Surrogate(study.plant(), concatenate(parts), Ratings.of(study.ders), model)
        self._band = study.band

    def excess(self, q_kvar: Tensor, rows: Indices) -> Tensor:
        """[2, rows] by how much the worst voltages are under and over the band."""
        lowest, highest = self.surrogate.extremes(q_kvar, rows)
        return torch.stack([self._band.v_min_pu - lowest, highest - self._band.v_max_pu])

    def worst_excess(self, knots: Knots) -> Vector:
        """Of every scenario, at the curves' equilibrium."""
        with torch.no_grad():
            rows = np.arange(len(self.weights))
            return self.excess(self.surrogate.settle(knots), rows).amax(dim=0).numpy()

    def judge(self, knots: Knots) -> tuple[float, float]:
        """Share of scenarios out of band, and mean loss, at the real equilibrium."""
        with torch.no_grad():
            self.surrogate.settle(knots)
        self.surrogate.correct()
        outside = self.worst_excess(knots) > VIOLATION_TOLERANCE_PU
        weights = self.weights * self.surrogate.converged
        return float(weights @ outside), float(weights @ np.nan_to_num(self.surrogate.loss_kw))


def fit_closed_loop(
    study: Study, base: TrainingSet, shape: Shape[Curves], progress: Progress, stage: str
) -> Candidate[Curves]:
    """Train `shape` from its present parameters. Never sees the study's run profile."""
    rng = np.random.default_rng([study.spec.seed, 2])
    model = Sensitivities.average(study.plant(), base.scenarios)
    fitted, held_out = (_Copies(study, base, model, rng) for _ in range(2))
    span = Ratings.of(study.ders).span_kvar
    idle = (shape.knots()[0].detach(), 0 * shape.knots()[1].detach())
    uncontrolled = float(held_out.weights @ (held_out.worst_excess(idle) > VIOLATION_TOLERANCE_PU))
    full_support_kw = float(span @ np.abs(model.resistance) @ span) / 4 or 1.0
    resistance, weights = torch.tensor(model.resistance), torch.tensor(base.weights)
    optimiser = shape.optimiser()
    rates = [group["lr"] for group in optimiser.param_groups]
    candidates = []
    for number, price in enumerate(_PRICES):
        fitted.judge(shape.knots())
        gradient = torch.from_numpy(fitted.surrogate.loss_gradient(len(base)))
        for step in range(_STEPS_PER_STAGE):
            knots = shape.knots()
            if step % _STEPS_PER_SEARCH == 0:
                rows, row_weights = _near_the_limits(fitted, knots, len(base), rng)
            q_kvar = fitted.surrogate.settle(knots, rows)
            own = q_kvar[: len(base)]
            loss_kw = weights @ ((gradient + own @ resistance) * own).sum(dim=1)
            outside = torch.nn.functional.softplus(fitted.excess(q_kvar, rows) / _SOFTNESS_PU)
            penalty = torch.log1p(outside).sum(dim=0) @ row_weights
            optimiser.zero_grad()
            (loss_kw / full_support_kw + price * penalty).backward()
            for group, rate in zip(optimiser.param_groups, rates, strict=True):
                group["lr"] = rate * min((step + 1) / 10, 1.05 - step / _STEPS_PER_STAGE)
            optimiser.step()
            shape.constrain()
            progress(stage, number * _STEPS_PER_STAGE + step + 1, len(_PRICES) * _STEPS_PER_STAGE)
        with torch.no_grad():
            knots = shape.knots()
        candidates.append(Candidate(shape.curves(), knots, price, *held_out.judge(knots)))
    return _choose(candidates, uncontrolled)


def _near_the_limits(
    copies: _Copies, knots: Knots, always: int, rng: np.random.Generator
) -> tuple[Indices, Tensor]:
    """The first `always` scenarios and the copies that the penalty can reach, with weights."""
    weights = copies.weights * copies.surrogate.converged
    excess = copies.worst_excess(knots)[always:]
    # Draw each in proportion to how hard the penalty pulls, or may soon pull, on it.
    pull = np.where(excess > -_NEAR_PU, 1 / (1 + np.abs(excess) / (5 * _SOFTNESS_PU)), 0.0)
    chance = np.minimum(1.0, pull * _MOST_NEAR / max(pull.sum(), 1e-9))
    drawn = np.flatnonzero(rng.random(len(chance)) < chance)
    rows = np.r_[np.arange(always), always + drawn]
    return rows, torch.from_numpy(weights[rows] / np.r_[np.ones(always), chance[drawn]])


def _choose(candidates: Sequence[Candidate[Curves]], uncontrolled: float) -> Candidate[Curves]:
    """The least loss among those that remove nearly as many violations as the best."""
    best = min(candidate.violation_share for candidate in candidates)
    tolerated = best + _TOLERATED_SHARE * max(uncontrolled - best, 0.0)
    safe = (candidate for candidate in candidates if candidate.violation_share <= tolerated)
    return min(safe, key=lambda candidate: candidate.loss_kw)
