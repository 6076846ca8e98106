"""The scenarios that curves are fitted on: the training profile, and varied copies of it."""

from dataclasses import dataclass, replace

import numpy as np

from equivar.arrays import ComplexArray, Indices, Matrix, Vector
from equivar.errors import PowerFlowDivergedError
from equivar.plant.base import Scenarios
from equivar.study.certify import IdleRun, coupling_of
from equivar.study.model import Study

_LOAD_NOISE = 0.1
"""As large as the error of a good day-ahead forecast."""
_SHIFT_MINUTES = 90
"""Households keep their habits from day to day, to within about this."""
_POWER_KNOTS = 4
"""Parts of a curve that reads p. More of them learn the training day's own clouds."""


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

    def powers_kw(self) -> Matrix:
        """[D, H] evenly spaced over the active power that each DER has in these scenarios."""
        der_kw = self.scenarios.der_kw
        return np.linspace(der_kw.min(axis=0), der_kw.max(axis=0), _POWER_KNOTS, axis=1)

    def noisy(self, rows: Indices, rng: np.random.Generator) -> Scenarios:
        """Those scenarios with every load moved by up to ±10 %."""
        chosen = self.scenarios[rows]

        def moved(kva: ComplexArray) -> ComplexArray:
            return kva * rng.uniform(1 - _LOAD_NOISE, 1 + _LOAD_NOISE, kva.shape)

        chosen = replace(chosen, load_kva=moved(chosen.load_kva))
        if chosen.own_load_kva is None:
            return chosen
        # The plant scales these to their bus's total, so this only shifts load between phases.
        return replace(chosen, own_load_kva=moved(chosen.own_load_kva))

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


def training_set(study: Study, idle: IdleRun | None = None) -> TrainingSet:
    """Every step whose power flow converges, up to `training.max_scenarios`.

    A longer profile is thinned at random, but keeps the steps furthest towards each limit. Live
    controls are held where they stand at each step with the DERs idle.
    """
    idle = idle or coupling_of(study).idle
    lowest, sides_pu = idle.lowest_pu, (idle.worst.under_pu, idle.worst.over_pu)
    steps = np.flatnonzero(np.isfinite(lowest))
    diverged, weights = len(lowest) - len(steps), np.isfinite(lowest).astype(float)
    if not len(steps):
        raise PowerFlowDivergedError(
            f"{study.train.profiles.label}: the power flow diverges at every step. Check the units."
        )
    most = study.spec.training.max_scenarios
    if len(steps) > most:
        ranked = (steps[np.argsort(-side[steps], kind="stable")] for side in sides_pu)
        extreme = np.union1d(*(order[: most // 8] for order in ranked))
        rest = np.setdiff1d(steps, extreme)
        drawn = np.random.default_rng(study.spec.seed).choice(rest, most - len(extreme), False)
        weights[drawn] = len(rest) / len(drawn)
        steps = np.union1d(extreme, drawn)
    minutes = steps.astype(float) * study.train.profiles.step_minutes
    scenarios, taps = study.train.at(steps), idle.taps
    if taps is not None:
        scenarios = replace(scenarios, taps=taps[steps], lasts_s=None)  # in no order from here on
    return TrainingSet(scenarios, minutes, weights[steps] / weights[steps].sum(), diverged)
