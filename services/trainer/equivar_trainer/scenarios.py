"""The scenarios that curves are fitted on: the training profile, and varied copies of it."""

from dataclasses import dataclass, replace

import numpy as np

from equivar.arrays import Indices, Vector
from equivar.errors import PowerFlowDivergedError
from equivar.plant.base import Scenarios, chunks, concatenate
from equivar.simulation.certify import idle_extremes
from equivar.study.model import Study

_LOAD_NOISE = 0.1
_SHIFT_MINUTES = 90


@dataclass(frozen=True, eq=False)
class TrainingSet:
    scenarios: Scenarios
    minutes: Vector
    """When each scenario is, from the start of the profile."""
    weights: Vector
    """The share of the profile that each stands for."""
    diverged_steps: int

    def __len__(self) -> int:
        return len(self.minutes)

    def noisy(self, rows: Indices, rng: np.random.Generator) -> Scenarios:
        """Those scenarios with every load moved by up to ±10 %."""
        chosen = self.scenarios[rows]
        noise = rng.uniform(1 - _LOAD_NOISE, 1 + _LOAD_NOISE, chosen.load_kva.shape)
        return replace(chosen, load_kva=chosen.load_kva * noise)

    def reshuffled(self, rows: Indices, rng: np.random.Generator) -> Scenarios:
        """Those scenarios on another day: loads from a nearby time, with shapes swapped at random.

        A bus keeps its own size (root mean square) and its own power factor.
        """
        load_kva, weights = self.scenarios.load_kva, self.weights
        buses = np.flatnonzero(weights @ load_kva.real > 0)
        mean = weights @ load_kva[:, buses]
        size_kw = np.sqrt(weights @ load_kva.real[:, buses] ** 2)
        when = self.minutes[rows] + rng.uniform(-_SHIFT_MINUTES, _SHIFT_MINUTES, len(rows))
        nearest = np.interp(when, self.minutes, np.arange(len(self))).round().astype(int)
        shapes = rng.permuted(load_kva.real[np.ix_(nearest, buses)] / size_kw, axis=1)
        chosen = self.noisy(rows, rng)
        chosen.load_kva[:, buses] = shapes * size_kw * mean / mean.real
        return chosen


def training_set(study: Study) -> TrainingSet:
    """Every step whose power flow converges, up to `training.max_scenarios`.

    A longer profile is thinned at random, but keeps its steps of most extreme voltage.
    """
    lowest, highest = idle_extremes(study)
    steps = np.flatnonzero(np.isfinite(lowest))
    diverged, weights = len(lowest) - len(steps), np.isfinite(lowest).astype(float)
    if not len(steps):
        raise PowerFlowDivergedError(
            f"{study.train.profiles.label}: the power flow diverges at every step. Check the units."
        )
    most = study.spec.training.max_scenarios
    if len(steps) > most:
        ranked = (steps[np.argsort(key[steps], kind="stable")] for key in (lowest, -highest))
        extreme = np.union1d(*(order[: most // 8] for order in ranked))
        rest = np.setdiff1d(steps, extreme)
        drawn = np.random.default_rng(study.spec.seed).choice(rest, most - len(extreme), False)
        weights[drawn] = len(rest) / len(drawn)
        steps = np.union1d(extreme, drawn)
    parts = []
    for window in chunks(len(study.train), len(study.feeder.buses)):
        if len(inside := steps[(steps >= window.start) & (steps < window.stop)]):
            parts.append(study.train[window][inside - window.start])
    minutes = steps.astype(float) * study.train.profiles.step_minutes
    return TrainingSet(concatenate(parts), minutes, weights[steps] / weights[steps].sum(), diverged)
