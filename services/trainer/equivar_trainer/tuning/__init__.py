"""Fitting the settings of regulators and capacitors. docs/method/tuning.md gives the method."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from equivar.arrays import Vector
from equivar.control.curves import PiecewiseCurve
from equivar.control.fleet import Fleet, droop_curves
from equivar.errors import InputError, listing
from equivar.progress import Progress, ambient_stage, quiet
from equivar.study.certify import at_stable_step
from equivar.study.controls import why_not_tunable
from equivar.study.model import Study
from equivar_trainer.methods.search import fewest_changes, search
from equivar_trainer.tuning.days import held_out_days, search_days
from equivar_trainer.tuning.hunting import HuntingCheck
from equivar_trainer.tuning.judge import Judge
from equivar_trainer.tuning.space import Space
from equivar_trainer.workers import Workers, working

_WIDE, _NARROW = 1.0, 0.4
"""The spread of a search from the usual settings, and of one that refines its result."""
_GENERATIONS, _REFINING_GENERATIONS = 24, 10
_LEAST_GAIN = 5e-4
"""Of the cost. A setting that gains less stays as it is."""
_SHIFT_PU, _MOST_SHIFTS = 0.01, 4.0
"""The droop that stands in for the curves moves by steps of the first, up to this many."""


def check_tunable(study: Study) -> None:
    """Raises `InputError` unless `[training] tune` leaves something to search."""
    if not (tune := study.spec.training.tune):
        cause = 'it names nothing to tune. Give tune = ["regulators", "capacitors"] in [training].'
    else:
        cause = why_not_tunable(study, tune)
    if cause:
        raise InputError(f'study "{study.name}": {cause}')


class Tuner:
    """Searches one study's settings under any curves. It never reads the run profile."""

    def __init__(self, study: Study, workers: Workers, progress: Progress) -> None:
        self._study, self._workers, self._progress = study, workers, progress
        self._space = Space(study)
        self.starts = self._space.starts()
        self.home = self.starts[0]
        """The model's own settings, but for any that the study's bounds rule out."""
        with ambient_stage("Making the days to tune on"):
            self._judge = Judge(
                search_days(study), study.spec.training.operation_price_kwh, workers
            )

    def study_at(self, point: Vector) -> Study:
        return self._study.tuned(self._space.tuning(point))

    def fleet(self, curves: Fleet, point: Vector) -> Fleet:
        return replace(curves, tuning=self._space.tuning(point))

    def under_droop(self) -> Vector:
        """Before there are curves. The droop slides along the voltage, as a fit would move it."""
        ders = self._study.ders
        curves, watt_curves = droop_curves(ders, self._study.der_bands)
        droop = at_stable_step(self._study, Fleet(ders, curves, 1.0, watt_curves))

        def fleet_at(point: Vector) -> Fleet:
            moved = (PiecewiseCurve(c.v_pu + point[-1] * _SHIFT_PU, c.q_kvar) for c in curves)
            return self.fleet(replace(droop, curves=tuple(moved)), point[:-1])

        starts = [np.r_[start, shift] for shift in (0, 2) for start in self.starts]
        bounds = np.c_[self._space.bounds, [-_MOST_SHIFTS, _MOST_SHIFTS]]
        costs = self._costs(fleet_at, fleet_at(starts[0]))
        stage, seed = self._stage("Tuning under a droop", _GENERATIONS), self._study.spec.seed
        return search(costs, starts, bounds, _WIDE, _GENERATIONS, seed, stage)[:-1]

    def under(self, curves: Fleet, reference: Fleet, start: Vector | None = None) -> Vector:
        """From the usual settings, or refining `start`. What gains nothing is then put back."""
        starts, spread, generations = self.starts, _WIDE, _GENERATIONS
        if start is not None:
            starts, spread, generations = [start], _NARROW, _REFINING_GENERATIONS
        costs = self._costs(lambda point: self.fleet(curves, point), reference)
        stage, seed = self._stage("Tuning the controls", generations), self._study.spec.seed
        best = search(costs, starts, self._space.bounds, spread, generations, seed, stage)
        with ambient_stage("Putting back the settings that gain nothing"):
            return fewest_changes(costs, best, self.home, self._space.groups, _LEAST_GAIN)

    def cheapest(self, fleets: Sequence[Fleet], reference: Fleet) -> int:
        (figures,) = self._judge.run([reference])
        return int(self._judge.costs(fleets, figures).argmin())

    def check(self, tuned: Fleet, untuned: Fleet) -> tuple[bool, dict[str, Any]]:
        """Whether to keep `tuned`, and figures for the manifest.

        On held-out days it must cost less, be no worse, and make no further control hunt.
        """
        spec, fleets = self._study.spec.training, (tuned, untuned)
        with ambient_stage("Checking on held-out days, and against hunting"):
            judge = Judge(held_out_days(self._study), spec.operation_price_kwh, self._workers)
            hunting_in = HuntingCheck([*self._judge.days, *judge.days], spec.delay_rounds)
            hunting, hunting_before = self._workers.map(hunting_in, fleets)
            after, before = judge.run(fleets)
        refusal = judge.fault(after, before)
        if further := [name for name in hunting if name not in hunting_before]:
            refusal = f"made {listing(further)} hunt"
        return not refusal, {
            "tune": list(spec.tune),
            "operation_price_kwh": judge.price_kwh,
            "held_out_untuned": judge.mean(before).metrics(),
            "held_out_tuned": judge.mean(after).metrics(),
            "tuning_refused": refusal,
            "hunting_checked_steps": hunting_in.steps,
            "hunting": hunting_before if refusal else hunting,
        }

    def _costs(
        self, fleet_at: Callable[[Vector], Fleet], reference: Fleet
    ) -> Callable[[Sequence[Vector]], Vector]:
        (figures,) = self._judge.run([reference])
        return lambda points: self._judge.costs([fleet_at(point) for point in points], figures)

    def _stage(self, name: str, total: int) -> Callable[[int], None]:
        self._progress(name, 0, total)
        return lambda done: self._progress(name, done, total)


def tune_controls(
    study: Study,
    fleet: Fleet,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = quiet,
) -> Fleet:
    """The fleet with the settings that suit it, of the controls that `[training] tune` names.

    Its curves stay as they are. `workers` and `scheduler` are as for `train`.
    """
    check_tunable(study)
    fleet = fleet.matched(study.ders)
    with working(workers, scheduler, progress) as pool:
        tuner = Tuner(study, pool, progress)
        untuned = tuner.fleet(fleet, tuner.home)
        tuned = tuner.fleet(fleet, tuner.under(fleet, untuned))
        return tuned if tuner.check(tuned, untuned)[0] else untuned
