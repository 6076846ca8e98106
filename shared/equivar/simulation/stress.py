"""How fleets fare when meters, source and impedances are off, and when readings come late."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, ClassVar

import numpy as np

from equivar.control.controller import ControllerSource, fresh
from equivar.control.fleet import Fleet
from equivar.control.rule import ROUNDS_PER_MINUTE
from equivar.errors import InputError
from equivar.progress import Progress, quiet
from equivar.simulation.results import Run
from equivar.simulation.simulate import simulate
from equivar.study.events import Delay
from equivar.study.model import Study
from equivar.study.spec import UncertaintySpec
from equivar.study.uncertainty import TYPICAL_UNCERTAINTY, draw_errors, with_errors

Fleets = Mapping[str, Fleet | ControllerSource | None]
"""By name. None is no control."""

DELAY_S = 1.0
MOST_DRAWS = 1000
DELAY_ROUNDS = round(DELAY_S * ROUNDS_PER_MINUTE / 60)
_SEED_STREAM = 100
"""Apart from the streams that training draws from, so that no fit has met these errors."""
_USUAL_DRAWS, _FEWEST_DRAWS = 24, 3
"""24 pin a mean to a fifth of the spread. With under 3, the mean and the worst say the same."""
_NODES_PER_DER = 20
"""A DER's curve costs a round about as much as this many nodes cost its power flow."""
_WORK = 5_000_000
"""Steps times nodes for all of one fleet's draws: some ten seconds of one core."""
_AT_REST_SHARE = 1e-5
"""What is then left to move shifts no voltage by a hundredth of the violation tolerance."""
_LIVE_AT_REST_SHARE = 1e-3
"""Where each tap stirs the fleet again. It halves the rounds, and leaves about 1e-5 p.u."""
_TIME_CONSTANTS = 14
"""After this many times 1/ε rounds a step is cut off: a stable fleet has a millionth left to go."""


@dataclass(frozen=True)
class Trial:
    """One run under one set of errors."""

    violation_steps: int
    excursion_pu: float
    """How far the worst voltage of the run is outside the band; 0 if none is."""
    loss_kwh: float
    diverged_steps: int
    oscillating_ders: tuple[str, ...]
    curtailed_kwh: float = 0.0
    tap_operations: int = 0
    capacitor_operations: int = 0
    hunting_controls: tuple[str, ...] = ()

    @classmethod
    def of(cls, run: Run) -> "Trial":
        excess_pu = run.worst.excess_pu[run.converged]
        return cls(
            run.violation_steps,
            float(excess_pu.max(initial=0.0)),
            run.loss_kwh,
            int((~run.converged).sum()),
            tuple(run.oscillating_ders),
            run.curtailed_kwh,
            run.tap_operations,
            run.capacitor_operations,
            tuple(run.hunting_controls),
        )


@dataclass(frozen=True)
class Trials:
    """One fleet's runs under one kind of stress."""

    each: tuple[Trial, ...]

    METRICS: ClassVar = (
        "runs",
        "mean_violation_steps",
        "worst_violation_steps",
        "deepest_excursion_pu",
        "mean_loss_kwh",
        "diverged_steps",
        "oscillating_ders",
        "mean_curtailed_kwh",
        "mean_tap_operations",
        "mean_capacitor_operations",
        "hunting_controls",
    )

    @property
    def runs(self) -> int:
        return len(self.each)

    @property
    def mean_violation_steps(self) -> float:
        return float(np.mean([trial.violation_steps for trial in self.each]))

    @property
    def worst_violation_steps(self) -> int:
        return max(trial.violation_steps for trial in self.each)

    @property
    def deepest_excursion_pu(self) -> float:
        return max(trial.excursion_pu for trial in self.each)

    @property
    def mean_loss_kwh(self) -> float:
        return float(np.mean([trial.loss_kwh for trial in self.each]))

    @property
    def mean_curtailed_kwh(self) -> float:
        return float(np.mean([trial.curtailed_kwh for trial in self.each]))

    @property
    def diverged_steps(self) -> int:
        """In the run that has the most."""
        return max(trial.diverged_steps for trial in self.each)

    @property
    def oscillating_ders(self) -> list[str]:
        return list(dict.fromkeys(der for trial in self.each for der in trial.oscillating_ders))

    @property
    def mean_tap_operations(self) -> float:
        return float(np.mean([trial.tap_operations for trial in self.each]))

    @property
    def mean_capacitor_operations(self) -> float:
        return float(np.mean([trial.capacitor_operations for trial in self.each]))

    @property
    def hunting_controls(self) -> list[str]:
        """Those that hunted in any run."""
        return list(dict.fromkeys(name for trial in self.each for name in trial.hunting_controls))

    def metrics(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        return {name: getattr(self, name) for name in self.METRICS}


def stressed_uncertainty(study: Study) -> UncertaintySpec:
    """The study's own `[uncertainty]`, or typical errors if it states none."""
    return study.spec.uncertainty or TYPICAL_UNCERTAINTY


def draws_for(study: Study, wanted: int | None = None, *, in_python: bool = False) -> int:
    """`wanted`, or else as many draws as the study's size allows, on any machine alike.

    Controllers that run `in_python` take far longer than curves, and get the fewest.
    """
    if wanted is not None:
        if not 0 <= wanted <= MOST_DRAWS:
            raise InputError(f"the number of draws must be from 0 to {MOST_DRAWS}, not {wanted}.")
        return wanted
    if in_python:
        return _FEWEST_DRAWS
    size = len(study.run) * (len(study.plant().nodes) + _NODES_PER_DER * len(study.ders))
    return min(max(_WORK // size, _FEWEST_DRAWS), _USUAL_DRAWS)


def under_errors(
    study: Study, fleets: Fleets, draws: int, progress: Progress = quiet
) -> dict[str, Trials]:
    """Every fleet under the same seeded draws of `stressed_uncertainty`."""
    seed = study.spec.seed, _SEED_STREAM
    errors = draw_errors(stressed_uncertainty(study), len(study.ders), draws, seed)
    stage = f"Stressing with {draws} draws of errors"
    drawn = (with_errors(study, errors, draw) for draw in range(draws))
    return _trials(drawn, draws, fleets, stage, progress)


def under_delay(study: Study, fleets: Fleets, progress: Progress = quiet) -> dict[str, Trials]:
    """Every fleet at its own ε, with true readings that are `DELAY_S` old."""
    stage = f"Stressing with a delay of {DELAY_S:g} s"
    return _trials([with_delay(study, DELAY_ROUNDS)], 1, fleets, stage, progress)


def with_delay(study: Study, rounds: int) -> Study:
    """The study with every reading that many rounds old."""
    events = (*study.spec.event, Delay(rounds=rounds)) if rounds else study.spec.event
    return study.with_spec(event=events)


def _trials(
    studies: Iterable[Study],
    count: int,
    fleets: Fleets,
    stage: str,
    progress: Progress,
) -> dict[str, Trials]:
    found: dict[str, list[Trial]] = {name: [] for name in fleets}
    for number, (study, name) in enumerate((s, name) for s in studies for name in fleets):

        def report(_: str, done: int, total: int, runs_done: int = number) -> None:
            progress(stage, runs_done * total + done, count * len(fleets) * total)

        found[name].append(Trial.of(_run(study, fleets[name], report)))
    return {name: Trials(tuple(trials)) for name, trials in found.items()}


def _run(study: Study, fleet: Fleet | ControllerSource | None, progress: Progress) -> Run:
    if not isinstance(fleet, Fleet):
        return simulate(study, fresh(fleet), at_rest=_AT_REST_SHARE, progress=progress)
    return simulate(
        replace(study, ders=fleet.ders),
        fleet,
        at_rest=_LIVE_AT_REST_SHARE if study.panels else _AT_REST_SHARE,
        most_rounds=max(2 * ROUNDS_PER_MINUTE, ceil(_TIME_CONSTANTS / fleet.epsilons.min())),
        loading=False,
        progress=progress,
    )


@dataclass(frozen=True, eq=False)
class Stress:
    uncertainty: UncertaintySpec
    stated: bool
    """Whether `uncertainty` is the study's own. If not, it is the default."""
    draws: int
    errors: Mapping[str, Trials]
    """By controller, from `none` on. All meet the same draws."""
    delay: Mapping[str, Trials]
    """By local controller: one run each, with true readings."""


def stress(study: Study, fleets: Fleets, draws: int, progress: Progress) -> Stress:
    return Stress(
        uncertainty=stressed_uncertainty(study),
        stated=study.spec.uncertainty is not None,
        draws=draws,
        errors=under_errors(study, {"none": None, **fleets}, draws, progress),
        delay=under_delay(study, fleets, progress),
    )
