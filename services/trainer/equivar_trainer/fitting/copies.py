"""What a closed-loop fit is fitted and judged on: the training scenarios, and copies of them."""

import numpy as np
import torch
from torch import Tensor

from equivar.arrays import Indices, Matrix, Vector
from equivar.control.der import VIOLATION_TOLERANCE_PU, Band
from equivar.plant.base import Plant, concatenate
from equivar.study.certify import with_impedance
from equivar.study.model import Study
from equivar.study.spec import UncertaintySpec
from equivar.study.uncertainty import draw_errors, with_source_scale
from equivar_trainer.channels import Channels
from equivar_trainer.fitting.surrogate import Knots, Sensitivities, Surrogate
from equivar_trainer.scenarios import TrainingSet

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


class Copies:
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
    ) -> None:
        width = len(model.dv_dq) + 10 * len(channels)
        most = _MOST_COPIES if base.scenarios.taps is None else _MOST_LIVE_COPIES
        count = min(_COPIES * len(base), most, _COPY_VALUES // width) // 2
        rows = np.sort(np.resize(rng.permutation(len(base)), count))
        scenarios = concatenate([base.scenarios, base.noisy(rows, rng), base.reshuffled(rows, rng)])
        weights = np.r_[base.weights, base.weights[rows], _RESHUFFLED_WEIGHT * base.weights[rows]]
        self.weights: Vector = weights / weights.sum()
        self._steps = np.rint(base.minutes / study.train.profiles.step_minutes).astype(int)
        self._band = study.band

        self.uncertainty = study.spec.uncertainty or UncertaintySpec()
        errors = draw_errors(self.uncertainty, len(study.ders), len(scenarios), rng.spawn(1)[0])
        errors.source_scale[: len(base)] = errors.impedance_scale[: len(base)] = 1.0
        self._bias_pu = errors.meter_bias_pu
        if self.uncertainty.source_pu:
            scenarios = with_source_scale(scenarios, errors.source_scale)
        variants = _impedance_variants(study, self.uncertainty, errors.impedance_scale)

        least_kw, most_kw = base.powers_kw()[:, [0, -1]].T
        share = (scenarios.der_kw - least_kw) / np.where(most_kw > least_kw, most_kw - least_kw, 1)
        self.surrogate = Surrogate(
            study.plant(), scenarios, channels.ratings, model, variants, share, len(base), channels
        )

    def narrow_band(self, margin_pu: float) -> None:
        """Count a voltage as out of band that much sooner."""
        self._band = Band(self._band.v_min_pu + margin_pu, self._band.v_max_pu - margin_pu)

    def hold_taps(self, taps: Matrix) -> None:
        """Give each training scenario the taps of its own step, out of `taps` [steps, C]."""
        self.surrogate.hold_taps(taps[self._steps])

    def excess(self, q_kvar: Tensor, rows: Indices) -> Tensor:
        """[2, rows] by how much the worst watched voltages are under and over the band."""
        lowest, highest = self.surrogate.extremes(q_kvar, rows)
        return torch.stack([self._band.v_min_pu - lowest, highest - self._band.v_max_pu])

    def scan(self, knots: Knots) -> tuple[Vector, Indices]:
        """At the curves' equilibrium: each scenario's worst excess, and its [2, S] worst nodes."""
        self._settle(knots)
        (lowest, highest), nodes = self.surrogate.scan()
        return self._band.excess_pu(lowest, highest), nodes

    def correct(self, knots: Knots) -> None:
        """Make the surrogate exact at the curves' equilibrium."""
        self._settle(knots)
        self.surrogate.correct()
        self._settle(knots)  # the first q was found with the offsets of other curves and taps
        self.surrogate.correct_moved()

    def judge(self, knots: Knots) -> tuple[float, float]:
        """Share of scenarios out of band, and mean loss, at the real equilibrium."""
        self.correct(knots)
        outside = self.scan(knots)[0] > VIOLATION_TOLERANCE_PU
        weights = self.weights * self.surrogate.converged
        return float(weights @ outside), float(weights @ np.nan_to_num(self.surrogate.loss_kw))

    def _settle(self, knots: Knots) -> None:
        with torch.no_grad():
            self.surrogate.settle(knots, bias_pu=self._bias_pu)


def _impedance_variants(
    study: Study, uncertainty: UncertaintySpec, scales: Vector
) -> list[tuple[Plant, Indices]]:
    """The plants of other impedance, each with the scenarios whose scale is nearest to its own."""
    share = uncertainty.impedance_share
    if not share:
        return []
    levels = np.rint((scales - 1) / share * _IMPEDANCE_STEPS) / _IMPEDANCE_STEPS
    return [
        (with_impedance(study, 1 + share * level).plant(), np.flatnonzero(levels == level))
        for level in np.unique(levels[levels != 0]).tolist()
    ]
