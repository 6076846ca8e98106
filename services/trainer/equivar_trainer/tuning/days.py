"""The runs that settings are judged by. All are made from the training profile."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from equivar.arrays import Indices, Vector
from equivar.control.der import Der
from equivar.control.fleet import Fleet
from equivar.control.limits import Limits, is_violation
from equivar.control.rule import ROUNDS_PER_MINUTE
from equivar.feeder.levels import is_opendss
from equivar.feeder.opendss.feeder import OpenDssFeeder
from equivar.plant.base import Scenarios
from equivar.plant.three_phase.rough import roughly
from equivar.profiles.schedule import Schedule
from equivar.profiles.transform import perturbed
from equivar.simulation.compiled_loop import CompiledLoop
from equivar.simulation.settling import StepEnds
from equivar.simulation.switching import HUNTING_OPERATIONS
from equivar.study.certify import coupling_of
from equivar.study.model import Study
from equivar.study.spec import UncertaintySpec
from equivar.study.uncertainty import draw_errors, with_impedance, with_source_scale

_SEED_STREAM = 4
_OTHER_LOAD = 0.1
"""How far another day's loads may all be from the training profile's."""
_SEARCH_STEPS, _HELD_OUT_STEPS = 360, 3000
"""In a day at most. The first is every fourth minute."""
_SEARCH_WORK, _HELD_OUT_WORK = 300_000, 3_000_000
"""Steps times nodes in a day, at most."""
_FEWEST_STEPS = 48
_EXTREME_SHARE = 1 / 16
"""Of a thinned day, for each of the four kinds of step that come nearest to a limit."""
_TOLERANCE_PU, _AT_REST_SHARE = 1e-4, 5e-3
"""Of a power flow's last change, and of q. They leave voltages within about 1e-4 p.u."""
_MOST_ROUNDS = 1200
"""Ten minutes. After them, a long step's fleet stays where it is. Its controls' timers run on."""
_TAP_OFFSET = 4
"""Half of the widest band. Yesterday may have left a regulator anywhere in its own."""
_SOFTNESS_PU, _DEEP_PU = 7e-4, 0.02
"""A step starts to count a few of the first inside the band, and counts twice at the second."""


class Figures(NamedTuple):
    """Of a day, scaled up to the whole training profile."""

    violation_steps: float
    operations: float
    loss_kwh: float
    """With what is curtailed."""
    exposure: float
    """The share of the steps out of band, made smooth: nearness counts a little, and depth more."""

    def metrics(self) -> dict[str, float]:
        return {name: value for name, value in self._asdict().items() if name != "exposure"}


@dataclass(frozen=True, eq=False)
class Day:
    """Steps of the training profile in time order, in a world with its own constant errors."""

    feeder: OpenDssFeeder
    ders: Sequence[Der]
    limits: Limits
    scenarios: Scenarios
    bias_pu: Vector
    tap_offsets: Vector
    """[C] from where the model settles, to where each regulator stands before the day."""
    rounds: int
    """In a step."""
    stride: float
    """How many of the profile's steps each stands for."""
    weight: float
    is_sunny: bool

    def figures(self, fleet: Fleet) -> Figures:
        rounds = min(self.rounds, _MOST_ROUNDS)
        ends = self.run(fleet, rounds, _AT_REST_SHARE, _TOLERANCE_PU)
        solved = ends.solutions
        assert solved.taps is not None and ends.scenarios is not None
        assert ends.operations is not None and ends.hunts is not None
        moved = np.diff(ends.operations, axis=0)
        undone = moved - np.abs(np.diff(solved.taps, axis=0))
        hunted = (undone >= HUNTING_OPERATIONS) | (np.diff(ends.hunts, axis=0) > 0)
        excess_pu = self.limits.excess_pu(solved.v_pu)[1:]
        excess_pu = np.where(np.isnan(excess_pu) | hunted.any(axis=1), _DEEP_PU, excess_pu)
        exposure = (1 + np.tanh(excess_pu / _SOFTNESS_PU / 2)) / 2 + excess_pu.clip(0) / _DEEP_PU
        loss_kw = solved.loss_kw + (self.scenarios.der_kw - ends.scenarios.der_kw).sum(axis=1)
        loss_kw = np.nan_to_num(loss_kw, nan=np.nanmax(loss_kw, initial=0.0))
        return Figures(
            float(is_violation(excess_pu).sum() * self.stride),
            float(moved.sum() * sqrt(self.stride)),  # as for a random walk that is seen less often
            float(loss_kw.sum() * self.stride * self.rounds / ROUNDS_PER_MINUTE / 60),
            float(exposure.mean()),
        )

    def run(
        self, fleet: Fleet, rounds: int, at_rest: float, tolerance_pu: float, delay_rounds: int = 0
    ) -> StepEnds:
        plant = self.feeder.tuned(fleet.tuning).plant(self.ders)
        gear = plant.switchgear
        taps = (gear.positions + self.tap_offsets * gear.is_regulator).clip(
            -gear.last_tap, gear.last_tap
        )
        plant.switchgear = replace(gear, positions=taps)
        loop = CompiledLoop(plant, fleet, np.zeros(len(self.ders)))
        loop.bias_pu, loop.delay_rounds = self.bias_pu, loop.delay_rounds + delay_rounds
        with roughly(plant, tolerance_pu):
            loop.run(self.scenarios[:1], _MOST_ROUNDS, at_rest)  # so that it starts at rest
            return loop.run(self.scenarios, rounds, at_rest, self.rounds - rounds)


def search_days(study: Study) -> list[Day]:
    """The profile as it is, and at the two corners of the study's errors. Each has other steps.

    At one, the source and the taps are high, loads are light and meters read low. The other is its
    opposite, and has no sun.
    """
    rng = np.random.default_rng([study.spec.seed, _SEED_STREAM])
    unknown, days = study.spec.uncertainty or UncertaintySpec(), []
    for side, weight in (0, 0.6), (1, 0.25), (-1, 0.15):
        schedule = study.train.scaled(load=1 - side * _OTHER_LOAD, solar=side >= 0)
        world = _World(
            np.full(len(study.ders), -side * unknown.meter_bias_pu),
            1 + side * unknown.source_pu,
            1 + abs(side) * unknown.impedance_share,
            np.full(len(study.panels), side * _TAP_OFFSET),
        )
        steps = thinned(study, _SEARCH_STEPS, _SEARCH_WORK, rng)
        days.append(_day(study, schedule, steps, world, weight, side >= 0))
    return days


def held_out_days(study: Study) -> list[Day]:
    """Copies with every load value moved, each under a draw of the errors. The last has no sun."""
    rng = np.random.default_rng([study.spec.seed, _SEED_STREAM + 1])
    weights, days = (0.3, 0.3, 0.3, 0.1), []
    errors = draw_errors(
        study.spec.uncertainty or UncertaintySpec(), len(study.ders), len(weights), rng
    )
    for n, weight in enumerate(weights):
        is_sunny = n < len(weights) - 1
        schedule = study.train.scaled(solar=is_sunny)
        schedule.profiles = perturbed(schedule.profiles, int(rng.integers(2**32)))
        world = _World(
            errors.meter_bias_pu[n],
            errors.source_scale[n],
            errors.impedance_scale[n],
            rng.integers(-_TAP_OFFSET, _TAP_OFFSET + 1, len(study.panels)).astype(float),
        )
        steps = thinned(study, _HELD_OUT_STEPS, _HELD_OUT_WORK, rng)
        days.append(_day(study, schedule, steps, world, weight, is_sunny))
    return days


def thinned(study: Study, most: int, work: int, rng: np.random.Generator) -> Indices:
    """Steps from all over the training profile, with those of extreme voltage and net load."""
    count = min(most, max(work // len(study.plant().nodes), _FEWEST_STEPS))
    if count >= len(study.train):
        return np.arange(len(study.train))
    worst, (load_kw, der_kw, other_kw) = coupling_of(study).idle.worst, study.train.totals_kw()
    net_kw, each = load_kw - der_kw - other_kw, round(count * _EXTREME_SHARE)
    sides = worst.under_pu, worst.over_pu, net_kw, -net_kw
    extreme = np.unique([np.argsort(-side, kind="stable")[:each] for side in sides])
    count -= len(extreme)
    spread = (np.arange(count) + rng.random(count)) * len(study.train) / count
    return np.union1d(extreme, spread.astype(int))


class _World(NamedTuple):
    bias_pu: Vector
    source_scale: float
    impedance_scale: float
    tap_offsets: Vector


def _day(
    study: Study, schedule: Schedule, steps: Indices, world: _World, weight: float, is_sunny: bool
) -> Day:
    feeder = with_impedance(study, float(world.impedance_scale)).feeder
    assert is_opendss(feeder)
    return Day(
        feeder.tuned({}),  # which compiles it here, once for all workers
        study.ders,
        study.limits,
        with_source_scale(schedule.at(steps), world.source_scale),
        world.bias_pu,
        world.tap_offsets,
        replace(study, run=schedule).rounds_per_step,
        len(schedule) / len(steps),
        weight,
        is_sunny,
    )
