"""Fitting curves to the equilibrium they reach: least loss, plus a price on leaving the band.

The price rises stage by stage. Each stage leaves a candidate, and held-out scenarios pick one.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from equivar.arrays import Indices, Matrix, Vector
from equivar.control.curves import Curve
from equivar.control.der import VIOLATION_TOLERANCE_PU
from equivar.control.droop import droop_curves
from equivar.control.fleet import Fleet
from equivar.control.ratings import Ratings
from equivar.errors import CertificateError
from equivar.progress import Progress, ambient_stage
from equivar.simulation.taps import follow_taps
from equivar.study.certify import certify_curves
from equivar.study.model import Study
from equivar.study.spec import UncertaintySpec
from equivar.study.uncertainty import draw_errors
from equivar_trainer.channels import Channels
from equivar_trainer.fitting.copies import Copies
from equivar_trainer.fitting.fairness import unfairness_kw
from equivar_trainer.fitting.pair import Shape as Shape
from equivar_trainer.fitting.pair import split_pair
from equivar_trainer.fitting.surrogate import Knots, Sensitivities
from equivar_trainer.scenarios import TrainingSet

_PRICES = (0.5, 1.5, 3.0, 8.0, 24.0)
"""Of a step out of band, in units of the loss that the whole fleet at full q would cause."""
_UNCERTAIN_PRICES = (0.5, 1.0, 1.5, 3.0, 8.0, 24.0)
"""Under errors the loss climbs fastest at low prices, so the choice needs a finer step there."""
_PRICED_MARGIN_PU = 5e-4
"""Curtailing costs far more than q, so over the band the unit also holds the cost of this much."""
_STEPS_PER_STAGE = 250
"""Enough for a logit to cross its whole useful range at Adam's rate."""
_WARM_UP_STEPS = 10
"""Adam's first steps at a new price are scaled for the last one, so they start small."""
_STEPS_PER_SEARCH = 25
"""In this many steps no voltage moves by much more than `_NEAR_PU`."""
_SOFTNESS_PU = 5e-5
"""The penalty sets in over half of what counts as a violation."""
_NEAR_PU = 1.5e-3
"""A copy this far inside the band feels no penalty until the next search."""
_MOST_NEAR = 3000
"""Copies in a step. Beyond this a sample gives the same gradient."""
_STEP_VALUES = 2_500_000
"""Scenarios times DERs squared, which is what a step costs. A large fleet takes them in turns."""
_SMALLEST_BATCH = 500
"""With fewer scenarios in a step, the rare ones that leave the band make Adam jump."""
_TOLERATED_SHARE = 0.003
"""About one minute of a day's violations, which is within the noise of the held-out copies."""
_UNCERTAIN_TOLERATED_SHARE = 0.0075
"""About two minutes. Those last need the worst errors in the worst minute, and cost the most."""
_MOST_MARGIN_PU = 1e-3
"""For days unlike any in training. It is a hundredth of the usual band, so it costs little."""
_FOLLOWING_EPSILON = 0.02
"""Slow enough for curves that have no certificate."""

Curves = TypeVar("Curves", bound=Sequence[Curve], covariant=True)
Chosen = TypeVar("Chosen", bound=Sequence[Curve])


@dataclass(frozen=True)
class Candidate(Generic[Curves]):
    curves: Curves
    knots: Knots
    """The same curves as torch evaluated them."""
    price: float
    violation_share: float
    """Of the held-out scenarios, as is the mean loss."""
    loss_kw: float
    """With what is curtailed."""
    unfair_kw: float = 0.0
    """What the study's `fairness` adds to that in choosing."""


class ClosedLoop:
    """Fits and judges any shapes of curve on the same scenarios. Never sees the run profile."""

    def __init__(self, study: Study, base: TrainingSet) -> None:
        self._study, self._base = study, base
        self.is_uncertain = study.spec.uncertainty not in (None, UncertaintySpec())
        self._prices = _UNCERTAIN_PRICES if self.is_uncertain else _PRICES
        self._tolerated_share = (
            _UNCERTAIN_TOLERATED_SHARE if self.is_uncertain else _TOLERATED_SHARE
        )
        rng = np.random.default_rng([study.spec.seed, 2])
        self._channels = channels = Channels.of(Ratings.of(study.ders), base.scenarios.der_kw)
        with ambient_stage("Solving varied copies of the scenarios"):
            self._model = model = Sensitivities.average(study.plant(), base.scenarios, channels)
            self._fitted = Copies(study, base, channels, model, rng)
            self._held_out = Copies(study, base, channels, model, rng)
            idle_pu = study.band.excess_pu(*self._held_out.surrogate.scan()[0])
            self.droop_share, self.margin_pu = (
                self._try_droop() if self.is_uncertain else (1.0, 0.0)
            )
        for copies in self._fitted, self._held_out:
            copies.narrow_band(self.margin_pu)
        idle_pu += self.margin_pu
        self._uncontrolled = float(self._held_out.weights @ (idle_pu > VIOLATION_TOLERANCE_PU))
        span, ders = channels.ratings.span_kvar, channels.ders
        resistance = np.abs(model.resistance[:ders, :ders])
        self._full_support_kw = float(span @ resistance @ span) / 4 or 1.0
        high_price = 1 + _margin_cost_kw(channels, model) / self._full_support_kw
        self._side_prices = torch.tensor([1.0, high_price], dtype=torch.float64)
        """Of a step under and over the band, as shares of a stage's price."""

    def fit(
        self, shape: Shape[Chosen], progress: Progress, stage: str, prices: Sequence[float] = ()
    ) -> list[Candidate[Chosen]]:
        """Train `shape` from its present parameters. One candidate for each price.

        Under errors, neighbouring candidates lie far apart in loss. So one more is taken halfway
        between the one that would be chosen and the cheaper one before it.
        """
        prices = prices or self._prices
        rng = np.random.default_rng([self._study.spec.seed, 3])
        optimiser = shape.optimiser()
        rates = [group["lr"] for group in optimiser.param_groups]
        parameters = [x for group in optimiser.param_groups for x in group["params"]]
        candidates, reached = [], []
        self._follow_taps(shape.curves())
        for number, price in enumerate(prices):
            self._fitted.correct(shape.knots())
            gradient = self._fitted.surrogate.loss_gradient(len(self._base))
            batches = self._batches(shape, rng)
            for step in range(_STEPS_PER_STAGE):
                loss, penalty = self._costs(shape.knots(), *next(batches), gradient, rng)
                optimiser.zero_grad()
                (loss + price * penalty).backward()
                warm_up = (step + 1) / _WARM_UP_STEPS
                decay = 1.05 - step / _STEPS_PER_STAGE  # ends at a twentieth of the rate
                for group, rate in zip(optimiser.param_groups, rates, strict=True):
                    group["lr"] = rate * min(warm_up, decay)
                optimiser.step()
                shape.constrain()
                done = number * _STEPS_PER_STAGE + step + 1
                progress(stage, done, len(prices) * _STEPS_PER_STAGE)
            candidates.append(self.judge(shape, price))
            reached.append([x.detach().clone() for x in parameters])
        chosen = self.choose(candidates)
        number = next(n for n, candidate in enumerate(candidates) if candidate is chosen)
        if self.is_uncertain and number > 0:
            for x, before, after in zip(parameters, *reached[number - 1 : number + 1], strict=True):
                x.data = (before + after) / 2
            shape.constrain()
            candidates.append(self.judge(shape, (prices[number - 1] + prices[number]) / 2))
        return candidates

    def judge(self, shape: Shape[Chosen], price: float) -> Candidate[Chosen]:
        """The present curves on the held-out scenarios, under the taps that they bring about."""
        with torch.no_grad():
            knots = shape.knots()
        curves = shape.curves()
        self._follow_taps(curves)
        violation_share, loss_kw = self._held_out.judge(knots)
        count = len(self._base)
        setpoints = torch.from_numpy(self._held_out.surrogate.setpoints(count))
        unfair_kw = float(self._unfair_kw(setpoints, np.arange(count)))
        return Candidate(curves, knots, price, violation_share, loss_kw, unfair_kw)

    def choose(
        self, candidates: Sequence[Candidate[Chosen]], most_share: float = 1.0
    ) -> Candidate[Chosen]:
        """The least loss among those that remove nearly as many violations as the best.

        None is taken that leaves the band in over `most_share` of the scenarios, if any does not.
        """
        best = min(candidate.violation_share for candidate in candidates)
        tolerated = best + self._tolerated_share * max(self._uncontrolled - best, 0.0)
        tolerated = min(tolerated, max(most_share, best))
        safe = (candidate for candidate in candidates if candidate.violation_share <= tolerated)
        return min(safe, key=lambda candidate: candidate.loss_kw + candidate.unfair_kw)

    def cost_kw(self, candidate: Candidate[Chosen]) -> float:
        """Held-out loss plus violations at the highest price: the measure of better and worse."""
        price_kw = _PRICES[-1] * self._full_support_kw * float(self._side_prices.max())
        return candidate.loss_kw + candidate.unfair_kw + price_kw * candidate.violation_share

    def _try_droop(self) -> tuple[float, float]:
        """The droop's held-out share out of band, and the margin to keep from the band's edges.

        Where it holds them all with room to spare, a fit that only just does would be the less safe
        on an unseen day. So the fit keeps some of that room too.
        """
        curves, watt_curves = droop_curves(self._study.ders, self._study.band)
        curves += tuple(curve for curve in watt_curves if curve is not None)
        self._follow_taps(curves)
        v_pu, values = np.array([[c.v_pu for c in curves], [c.q_kvar for c in curves]])
        knots = torch.tensor(v_pu), torch.tensor(values)
        share = self._held_out.judge(knots)[0]
        spare_pu = -float(self._held_out.scan(knots)[0].max())
        return share, min(max(spare_pu, 0.0), _MOST_MARGIN_PU)

    def _follow_taps(self, curves: Sequence[Curve]) -> None:
        """Hold live controls where the training profile, run under these curves, leaves them."""
        if self._base.scenarios.taps is None:
            return
        study = self._study
        curves, watt_curves = split_pair(study.ders, curves)
        fleet = Fleet(study.ders, curves, _FOLLOWING_EPSILON, watt_curves)
        with suppress(CertificateError):  # only a droop can be too steep for any ε
            fleet = replace(fleet, epsilon=certify_curves(study, curves, None, watt_curves).epsilon)
        taps = follow_taps(study, study.train, fleet)
        assert taps is not None
        self._fitted.hold_taps(taps)
        self._held_out.hold_taps(taps)

    def _batches(
        self, shape: Shape[Chosen], rng: np.random.Generator
    ) -> Iterator[tuple[Indices, float, Vector]]:
        """For each step: rising rows, how many times more they stand for, and penalty weights."""
        most = max(_SMALLEST_BATCH, _STEP_VALUES // len(self._channels) ** 2)
        watched = np.empty(0, dtype=np.int64)
        while True:
            excess_pu, nodes = self._fitted.scan(shape.knots())
            rows, weights = _near_the_limits(self._fitted, excess_pu, len(self._base), rng)
            watched = np.union1d(watched, nodes[:, rows])
            self._fitted.surrogate.watch(watched)
            turns = min(-(-len(rows) // most), _STEPS_PER_SEARCH)
            turn_of_row = rng.integers(turns, size=len(rows))
            for step in range(_STEPS_PER_SEARCH):
                taken = turn_of_row == step % turns
                yield rows[taken], turns, weights[taken]

    def _costs(
        self,
        knots: Knots,
        rows: Indices,
        scale: float,
        weights: Vector,
        loss_gradient: Matrix,
        rng: np.random.Generator,
    ) -> tuple[Tensor, Tensor]:
        """Loss in the training scenarios among `rows`, and penalty in all, with fresh meters."""
        errors = draw_errors(self._fitted.uncertainty, len(self._study.ders), len(rows), rng)
        q_kvar = self._fitted.surrogate.settle(knots, rows, errors.meter_bias_pu)
        own = rows[rows < len(self._base)]
        own_kvar, resistance = q_kvar[: len(own)], torch.from_numpy(self._model.resistance)
        each_kw = (torch.from_numpy(loss_gradient[own]) + own_kvar @ resistance) * own_kvar
        loss_kw = torch.from_numpy(self._base.weights[own]) @ each_kw.sum(dim=1)
        outside = torch.nn.functional.softplus(self._fitted.excess(q_kvar, rows) / _SOFTNESS_PU)
        penalty = self._side_prices @ torch.log1p(outside) @ torch.from_numpy(weights)
        loss_kw = loss_kw + self._unfair_kw(own_kvar, own)
        return scale * loss_kw / self._full_support_kw, scale * penalty

    def _unfair_kw(self, setpoints: Tensor, rows: Indices) -> Tensor | float:
        """The price of uneven curtailment in those training scenarios."""
        channels, fairness = self._channels, self._study.spec.training.fairness
        if not fairness or not channels.ratings.curtails.any():
            return 0.0
        available_kw = torch.from_numpy(self._base.scenarios.der_kw[np.ix_(rows, channels.powered)])
        weights = torch.from_numpy(self._base.weights[rows])
        curtailed_kw = weights @ (available_kw - setpoints[:, channels.ders :])
        return fairness * unfairness_kw(curtailed_kw, weights @ available_kw)


def _margin_cost_kw(channels: Channels, model: Sensitivities) -> float:
    """The power to curtail, evenly from all that can be capped, to gain `_PRICED_MARGIN_PU`."""
    top_kw = channels.capped_kw
    rise_pu = model.dv_dq[:, channels.ders : channels.ders + len(top_kw)] @ top_kw
    return float(_PRICED_MARGIN_PU * top_kw.sum() / rise_pu.max()) if rise_pu.max() > 0 else 0.0


def fit_closed_loop(
    study: Study, base: TrainingSet, shape: Shape[Chosen], progress: Progress, stage: str
) -> Candidate[Chosen]:
    """Train `shape` from its present parameters, and choose among its candidates."""
    loop = ClosedLoop(study, base)
    return loop.choose(loop.fit(shape, progress, stage))


def _near_the_limits(
    copies: Copies, excess_pu: Vector, always: int, rng: np.random.Generator
) -> tuple[Indices, Vector]:
    """The first `always` scenarios and the copies that the penalty can reach, with weights."""
    weights = copies.weights * copies.surrogate.converged
    excess_pu = excess_pu[always:]
    # Draw each in proportion to how hard the penalty pulls, or may soon pull, on it. Other meter
    # errors may move it by about their size.
    reach_pu = copies.uncertainty.meter_bias_pu
    pull = 1 / (1 + np.abs(excess_pu) / (5 * _SOFTNESS_PU + reach_pu))
    pull[excess_pu <= -_NEAR_PU - reach_pu] = 0.0
    chance = np.minimum(1.0, pull * _MOST_NEAR / max(pull.sum(), 1e-9))
    drawn = np.flatnonzero(rng.random(len(chance)) < chance)
    rows = np.r_[np.arange(always), always + drawn]
    return rows, weights[rows] / np.r_[np.ones(always), chance[drawn]]
