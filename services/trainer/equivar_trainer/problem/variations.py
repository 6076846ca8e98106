"""What a closed-loop fit is fitted and judged on: the training scenarios, and copies of them."""

import numpy as np
import torch
from torch import Tensor

from equivar.arrays import Indices, Matrix, Vector
from equivar.control.channels import Channels
from equivar.plant.base import Plant, concatenate
from equivar.study.model import Study
from equivar.study.spec import UncertaintySpec
from equivar.study.uncertainty import Plants, draw_errors, with_source_scale
from equivar_trainer.problem.equilibrium import Knots
from equivar_trainer.problem.scenarios import TrainingSet
from equivar_trainer.problem.surrogate import Sensitivities, Surrogate
from equivar_trainer.selection import score

_COPIES = 64
"""Of each scenario. With fewer, single copies of a short profile steer the fit and the choice."""
_MOST_COPIES = 24_000
"""Enough for a day of minutes; a longer profile brings its own variety."""
_MOST_LIVE_COPIES = 10_000
"""Fewer where controls are live, since a power flow in which they act costs five times as much."""
_COPY_VALUES = 8_000_000
"""Bounds the memory and the power flows that the copies of a large feeder take."""
_RESHUFFLED_WEIGHT = 0.2
"""Another day's loads count for less than the forecast's, or they would set the whole curve."""
_IMPEDANCE_STEPS = 2
"""Each impedance needs its own feeder, so draws are rounded to this many on either side of 1."""


class Variations:
    """The training scenarios, then noisy and reshuffled copies of them.

    Under the study's `[uncertainty]`, each copy has its own source voltage and impedance, and
    every scenario its own meter errors. Live controls act in the copies, taken in time order: held
    at the taps of the step that they copy, they would show violations that a regulator removes.
    """

    def __init__(
        self,
        study: Study,
        base: TrainingSet,
        channels: Channels,
        model: Sensitivities,
        rng: np.random.Generator,
        plants: Plants | None = None,
    ) -> None:
        plants = plants or Plants(study)
        width = len(model.dv_dq) + 10 * len(channels)
        most = _MOST_COPIES if base.scenarios.taps is None else _MOST_LIVE_COPIES
        count = min(_COPIES * len(base), most, _COPY_VALUES // width) // 2
        rows = np.sort(np.resize(rng.permutation(len(base)), count))
        scenarios = concatenate([base.scenarios, base.noisy(rows, rng), base.reshuffled(rows, rng)])
        weights = np.r_[base.weights, base.weights[rows], _RESHUFFLED_WEIGHT * base.weights[rows]]
        self.weights: Vector = weights / weights.sum()
        self._steps = np.rint(base.minutes / study.train.profiles.step_minutes).astype(int)
        self._limits = study.limits

        self.uncertainty = study.spec.uncertainty or UncertaintySpec()
        errors = draw_errors(self.uncertainty, len(study.ders), len(scenarios), rng.spawn(1)[0])
        errors.source_scale[: len(base)] = errors.impedance_scale[: len(base)] = 1.0
        self._bias_pu = errors.meter_bias_pu
        if self.uncertainty.source_pu:
            scenarios = with_source_scale(scenarios, errors.source_scale)
        variants = _impedance_variants(plants, self.uncertainty, errors.impedance_scale)

        least_kw, most_kw = base.powers_kw()[:, [0, -1]].T
        share = (scenarios.der_kw - least_kw) / np.where(most_kw > least_kw, most_kw - least_kw, 1)
        self.surrogate = Surrogate(
            plants.get(), scenarios, channels.ratings, model, variants, share, len(base), channels
        )

    def narrow_band(self, margin_pu: float) -> None:
        """Count a voltage as out of band that much sooner."""
        self._limits = self._limits.narrowed(margin_pu)

    def hold_taps(self, taps: Matrix) -> None:
        """Give each training scenario the taps of its own step, out of `taps` [steps, C]."""
        self.surrogate.hold_taps(taps[self._steps])

    def excess(self, q_kvar: Tensor, rows: Indices) -> Tensor:
        """[2, rows] by how much the worst watched voltages are under and over their bands."""
        lowest, highest = self.surrogate.extremes(q_kvar, rows, self._limits)
        return torch.stack([-lowest, highest])

    def scan(self, knots: Knots) -> tuple[Vector, Indices]:
        """At the curves' equilibrium: each scenario's worst excess, and its [2, S] worst nodes."""
        self._settle(knots)
        (lowest, highest), nodes = self.surrogate.scan(self._limits)
        return np.maximum(-lowest, highest), nodes

    def correct(self, knots: Knots) -> None:
        """Make the surrogate exact at the curves' equilibrium."""
        self._settle(knots)
        self.surrogate.correct()
        self._settle(knots)  # the first q was found with the offsets of other curves and taps
        self.surrogate.correct_moved()

    def solved_excess_pu(self) -> Vector:
        """[S] each scenario's worst excess at the present setpoints; infinite if it diverged."""
        lowest, highest = self.surrogate.scan(self._limits)[0]
        return np.where(self.surrogate.converged, np.maximum(-lowest, highest), np.inf)

    def judge(self, knots: Knots) -> tuple[float, float]:
        """The `score` of the curves at their real equilibrium."""
        self.correct(knots)
        self._settle(knots)
        return score(self.solved_excess_pu(), self.surrogate.loss_kw, self.weights)

    def _settle(self, knots: Knots) -> None:
        with torch.no_grad():
            self.surrogate.settle(knots, bias_pu=self._bias_pu)


def _impedance_variants(
    plants: Plants, uncertainty: UncertaintySpec, scales: Vector
) -> list[tuple[Plant, Indices]]:
    """The plants of other impedance, each with the scenarios whose scale is nearest to its own."""
    share = uncertainty.impedance_share
    if not share:
        return []
    levels = np.rint((scales - 1) / share * _IMPEDANCE_STEPS) / _IMPEDANCE_STEPS
    return [
        (plants.get(1 + share * level), np.flatnonzero(levels == level))
        for level in np.unique(levels[levels != 0]).tolist()
    ]
