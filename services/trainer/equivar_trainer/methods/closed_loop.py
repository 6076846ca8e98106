"""Fitting curves to the equilibrium they reach: least loss, plus a price on leaving the band.

The price rises stage by stage. Each stage leaves a candidate, and held-out scenarios pick one.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from equivar.arrays import Indices, Matrix, Vector
from equivar.control.channels import Channels
from equivar.control.curves import Curve
from equivar.control.der import VIOLATION_TOLERANCE_PU
from equivar.control.fleet import droop_curves
from equivar.progress import Progress, ambient_stage
from equivar.simulation.results import Run
from equivar.study.model import Study
from equivar.study.spec import UncertaintySpec
from equivar.study.uncertainty import draw_errors
from equivar_trainer import selection
from equivar_trainer.methods import Fit
from equivar_trainer.methods.paper import fit_points
from equivar_trainer.problem import Problem
from equivar_trainer.problem.equilibrium import Knots
from equivar_trainer.problem.following import follow
from equivar_trainer.problem.scenarios import TrainingSet
from equivar_trainer.problem.surrogate import Sensitivities
from equivar_trainer.problem.variations import Variations
from equivar_trainer.selection import Candidate, Chosen, given_up, is_decided
from equivar_trainer.shapes import Shape, Stack
from equivar_trainer.shapes.breakpoints import standard_shape
from equivar_trainer.shapes.network import TwoInputNetwork, cap_network, q_network

_START_EPOCHS, _START_RATE = 40, 0.05
"""A rough fit to the OPF's points, which leaves no logit too far out for the closed loop."""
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
_FAIRNESS_POWER = 12
"""Of the mean that stands in for the worst share. A DER at 70 % of the worst then hardly counts."""
_LEAST_SHARE = 1e-9
"""Keeps the gradient finite when nothing is curtailed."""


def fit(problem: Problem, progress: Progress) -> Fit:
    """Networks, with the optimised IEEE 1547 curves as a further candidate."""
    network = _first_network(problem, progress)
    loop, spec = ClosedLoop(problem), problem.study.spec.training
    stage = "Optimising IEEE 1547 curves"
    standard = loop.choose(loop.fit(standard_shape(problem), progress, stage))
    candidates = loop.fit(network, progress, "Fitting in closed loop")
    network.imitate(standard.curves)
    with ambient_stage("Choosing among the candidates"):
        candidates.append(loop.judge(network, standard.price))
    if loop.choose(candidates) is candidates[-1]:
        candidates += loop.fit(network, progress, "Refining the IEEE 1547 curves", [standard.price])
    chosen = loop.choose(candidates)
    figures = {
        "inputs": list(spec.inputs),
        "fairness": spec.fairness,
        "held_out_violation_share": chosen.violation_share,
        "held_out_loss_kw": chosen.loss_kw,
        "ieee1547_held_out_violation_share": standard.violation_share,
        "ieee1547_held_out_loss_kw": standard.loss_kw,
    }
    return Fit(chosen.curves, chosen.knots, figures, allows_for_errors=True)


def _first_network(problem: Problem, progress: Progress) -> Stack[Curve]:
    points = problem.opf_points(progress)
    of_q = q_network(problem, points[0])
    fit_points(of_q, *points, _START_EPOCHS, _START_RATE, progress)
    reads_power = "p" in problem.study.spec.training.inputs
    first = TwoInputNetwork(of_q, problem.base.powers_kw()) if reads_power else of_q
    caps = [cap_network(problem, problem.opf(progress))] if problem.ratings.curtails.any() else []
    return Stack(first, *caps)


class ClosedLoop:
    """Fits and judges any shapes of curve on the same scenarios. Never sees the run profile."""

    def __init__(self, problem: Problem, keeping: Run | None = None) -> None:
        """`keeping` is a run of `follow`, whose few violations and operations are to be kept."""
        study, base = problem.study, problem.base
        self._problem, self._study, self._base = problem, study, base
        self._keeping = keeping
        is_uncertain = problem.uncertainty != UncertaintySpec()
        self._prices = _UNCERTAIN_PRICES if is_uncertain else _PRICES
        self._tolerance = selection.UNCERTAIN_TOLERANCE if is_uncertain else selection.TOLERANCE
        rng, plants = np.random.default_rng([study.spec.seed, 2]), problem.plants
        self._channels = channels = problem.channels
        with ambient_stage("Solving varied copies of the scenarios"):
            self._model = model = Sensitivities.average(plants.get(), base.scenarios, channels)
            self._fitted = Variations(study, base, channels, model, rng, plants)
            self._held_out = Variations(study, base, channels, model, rng, plants)
            idle_pu = self._held_out.solved_excess_pu()
            margin_pu = selection.margin_pu(self._droop_excess_pu()) if is_uncertain else 0.0
        for variations in self._fitted, self._held_out:
            variations.narrow_band(margin_pu)
        idle_outside = idle_pu + margin_pu > VIOLATION_TOLERANCE_PU
        self._uncontrolled = float(self._held_out.weights @ idle_outside)
        span, ders = channels.ratings.span_kvar, channels.ders
        resistance = np.abs(model.resistance[:ders, :ders])
        self._full_support_kw = float(span @ resistance @ span) / 4 or 1.0
        high_price = (
            1 + _margin_cost_kw(channels, model.dv_dq[study.limits.judged]) / self._full_support_kw
        )
        self._side_prices = torch.tensor([1.0, high_price], dtype=torch.float64)
        """Of a step under and over the band, as shares of a stage's price."""

    def fit(
        self, shape: Shape[Chosen], progress: Progress, stage: str, prices: Sequence[float] = ()
    ) -> list[Candidate[Chosen]]:
        """Train `shape` from its present parameters. One candidate for each price.

        Live controls make a stage costly, so with those it ends once the choice is decided.
        """
        prices = prices or self._prices
        rng = np.random.default_rng([self._study.spec.seed, 3])
        optimiser = shape.optimiser()
        rates = [group["lr"] for group in optimiser.param_groups]
        candidates, steps = [], len(prices) * _STEPS_PER_STAGE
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
                progress(stage, number * _STEPS_PER_STAGE + step + 1, steps)
            candidates.append(self.judge(shape, price))
            if self._study.panels and is_decided(candidates, self._uncontrolled, self._tolerance):
                progress(stage, steps, steps)
                break
        return candidates

    def judge(self, shape: Shape[Chosen], price: float) -> Candidate[Chosen]:
        """The present curves on the held-out scenarios, under the taps that they bring about."""
        with torch.no_grad():
            knots = shape.knots()
        curves = shape.curves()
        run = self._follow_taps(curves)
        violation_share, loss_kw = self._held_out.judge(knots)
        count = len(self._base)
        setpoints = torch.from_numpy(self._held_out.surrogate.setpoints(count))
        unfair_kw = float(self._unfair_kw(setpoints, np.arange(count)))
        lost = given_up(run, self._keeping) if run and self._keeping else (0, 0)
        return Candidate(curves, knots, price, violation_share, loss_kw, unfair_kw, lost)

    def choose(self, candidates: Sequence[Candidate[Chosen]]) -> Candidate[Chosen]:
        return selection.choose(candidates, self._uncontrolled, self._tolerance)

    def _droop_excess_pu(self) -> Vector:
        """Of each held-out scenario, under the straight droop."""
        of_q, of_caps = droop_curves(self._study.ders, self._study.der_bands)
        curves = [*of_q, *filter(None, of_caps)]
        self._follow_taps(curves)
        v_pu, values = np.array([[c.v_pu for c in curves], [c.q_kvar for c in curves]])
        self._held_out.judge((torch.tensor(v_pu), torch.tensor(values)))
        return self._held_out.solved_excess_pu()

    def _follow_taps(self, curves: Sequence[Curve]) -> Run | None:
        """Hold live controls where the training profile, run under these curves, leaves them."""
        if (run := follow(self._problem, curves)) and run.taps is not None:
            self._fitted.hold_taps(run.taps)
            self._held_out.hold_taps(run.taps)
        return run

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


def _margin_cost_kw(channels: Channels, dv_dq: Matrix) -> float:
    """The power to curtail, evenly from all that can be capped, to gain `_PRICED_MARGIN_PU`."""
    top_kw = channels.capped_kw
    rise_pu = dv_dq[:, channels.ders : channels.ders + len(top_kw)] @ top_kw
    return float(_PRICED_MARGIN_PU * top_kw.sum() / rise_pu.max()) if rise_pu.max() > 0 else 0.0


def fit_closed_loop(
    study: Study, base: TrainingSet, shape: Shape[Chosen], progress: Progress, stage: str
) -> Candidate[Chosen]:
    """Train `shape` from its present parameters, and choose among its candidates."""
    problem = Problem(study)
    problem.base = base
    loop = ClosedLoop(problem)
    return loop.choose(loop.fit(shape, progress, stage))


def _near_the_limits(
    copies: Variations, excess_pu: Vector, always: int, rng: np.random.Generator
) -> tuple[Indices, Vector]:
    """The first `always` scenarios and the copies that the penalty can reach, with weights."""
    weights = copies.weights * copies.surrogate.ever_converged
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


def unfairness_kw(curtailed_kw: Tensor, available_kw: Tensor) -> Tensor:
    """The further power that would be curtailed if every DER lost about the worst one's share.

    Both arguments are means over time, one for each DER. It is 0 when all lose the same share.
    """
    producing = available_kw > 0
    curtailed_kw, available_kw = curtailed_kw[producing], available_kw[producing]
    shares = (curtailed_kw / available_kw).clamp(min=_LEAST_SHARE)
    worst = shares.pow(_FAIRNESS_POWER).mean().pow(1 / _FAIRNESS_POWER)
    return worst * available_kw.sum() - curtailed_kw.sum()
