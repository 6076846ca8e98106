"""Running a study in this process."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod
from typing import Literal

import numpy as np

from equivar.arrays import Matrix
from equivar.bundle.store import Bundle
from equivar.control.controller import ControllerSource
from equivar.control.der import Ratings
from equivar.control.fleet import Fleet
from equivar.control.inverter import AS_IS
from equivar.errors import InputError
from equivar.plant.base import Plant
from equivar.plant.three_phase.rough import ROUGH_PU, roughly
from equivar.profiles.schedule import Schedule
from equivar.progress import Progress, quiet
from equivar.simulation.compiled_loop import CompiledLoop
from equivar.simulation.plain_loop import emulate
from equivar.simulation.results import Run
from equivar.simulation.settling import AT_REST_SHARE, NEVER_AT_REST, StepEnds, searched_rounds
from equivar.simulation.stability import StabilityWatch
from equivar.simulation.tally import Tally
from equivar.simulation.world import World
from equivar.study.as_is import AsIs, as_is
from equivar.study.events import Delay, Meter, Source
from equivar.study.model import Study
from equivar.study.uncertainty import with_source_scale

Control = Bundle | Fleet | ControllerSource | None

_NEARLY_AT_REST_SHARE = 5e-3
"""What is then left to move is far less than a regulator's deadband, and saves most rounds."""
_LEAST_CHUNK_WIDTH = 20_000
"""Keeps a chunk to 100 steps, so that progress shows on a small feeder too."""


def simulate(
    study: Study,
    control: Control | Literal["as-is"] | AsIs = None,
    *,
    keep_setpoints: bool = False,
    skip_settled: bool = True,
    at_rest: float = AT_REST_SHARE,
    most_rounds: int | None = None,
    loading: bool = True,
    progress: Progress = quiet,
) -> Run:
    """Run the study's run profile in this process, with its events and faults.

    Args:
        study: From `load_study`.
        control: A `Bundle`; a `Fleet` of curves; `{der_id: controller}`, where a controller is any
            object with `step(reading)`; a controller class, or one controller to copy, for every
            DER; "as-is" for what the feeder's own model sets; or None for no control. Controllers
            run in Python, and are uncertified.
        keep_setpoints: Keep each DER's q (kvar) and voltage (p.u.) at the end of every step.
        skip_settled: End a step early once no q has more than the share `at_rest` of its range
            left to move. Controllers see every round, unless all are `memoryless`.
        at_rest: That share.
        most_rounds: After this many rounds, q stays where it is for the rest of the step.
        loading: False lets a run leave out its branches' loading, and save a power flow a step.
        progress: Called with a stage's name, its units done and its units in all.

    Returns:
        A `Run`, with its series, `metrics()`, `to_frame()` and `warnings`.

    Raises:
        InputError: If `control` does not fit the study's DERs.

    Examples:
        >>> from equivar import load_study, simulate
        >>> class Absorb:
        ...     memoryless = True
        ...     def step(self, reading):
        ...         return reading.q_min_kvar
        >>> simulate(load_study(), Absorb, keep_setpoints=True).q_kvar[0].tolist()
        [-450.0, -450.0, -400.0, -100.0, -100.0]
    """
    if most_rounds is not None and most_rounds < 1:
        raise InputError(f"most_rounds must be at least 1, not {most_rounds}.")
    if isinstance(control, str) and control == AS_IS:
        control = as_is(study)
    own = None
    if isinstance(control, AsIs):
        study, own, control = replace(study, ders=control.study.ders), control, control.fleet
    fleet, at_rest = resolved(control, study), at_rest if skip_settled else NEVER_AT_REST
    study = under(fleet, study)
    options = at_rest, keep_setpoints, most_rounds, progress
    run = _simulate(study, study.plant(), fleet, *options, loading=loading)
    if own is None:
        return run
    return replace(run, notes=(*run.notes, *own.notes_on(run.highest_pu)))


def follow_taps(
    study: Study, schedule: Schedule, fleet: Fleet | None, progress: Progress = quiet
) -> Matrix | None:
    """[steps, C] the taps at the end of each step of `follow_controls`."""
    run = follow_controls(study, schedule, fleet, progress)
    return run.taps if run else None


def follow_controls(
    study: Study,
    schedule: Schedule,
    fleet: Fleet | None,
    progress: Progress = quiet,
    plant: Plant | None = None,
) -> Run | None:
    """A quick run of `schedule`, fine enough to tell what live controls do. None if none is live.

    The schedule runs in time order, without the study's events. No `fleet` means no control.
    `plant` is the study's, for a caller that has it built with any tuning of the fleet's.
    """
    study = under(fleet, study)
    plant = plant or study.plant()
    if not plant.switchgear.names:
        return None
    plain, control = replace(study, run=schedule).with_spec(event=()), resolved(fleet, study)
    return _simulate(
        plain, plant, control, _NEARLY_AT_REST_SHARE, False, None, progress, loading=False
    )


def _simulate(
    study: Study,
    plant: Plant,
    fleet: Fleet | ControllerSource | None,
    at_rest: float,
    keep_setpoints: bool,
    most_rounds: int | None,
    progress: Progress,
    *,
    loading: bool,
) -> Run:
    """By the fastest loop that can run it."""
    notes = list[str]()
    world = World(study) if study.spec.event else None
    if fleet is None and world is None:
        parts = _idle(study, plant)
    else:
        if fleet is None:
            fleet = Fleet.uncontrolled(study.ders)
        can_compile = plant.is_compiled and (world is None or _only_constant_errors(world))
        if not (can_compile and isinstance(fleet, Fleet)):
            return emulate(
                study,
                fleet,
                keep_setpoints=keep_setpoints,
                at_rest=at_rest,
                most_rounds=most_rounds,
                progress=progress,
            )
        if world and fleet.all_slopes().any():
            notes = [f"From step 0: {text}" for text in StabilityWatch(fleet).warnings(world)]
        rounds = min(study.rounds_per_step, most_rounds or study.rounds_per_step)
        parts = _controlled(study, plant, fleet, rounds, at_rest, world)
    tally, done = Tally(study, plant.nodes, keep_setpoints, loading), 0
    progress("Simulating", done, len(study.run))
    for ends in parts:
        tally.add(ends)
        done += len(ends.q_kvar)
        progress("Simulating", done, len(study.run))
    return tally.finish(tuple(notes))


def resolved(control: Control, study: Study) -> Fleet | ControllerSource | None:
    """`control`, with any curves checked against the study's DERs and put in their order."""
    if isinstance(control, Bundle):
        return control.fleet(study)
    return control.matched(study.ders) if isinstance(control, Fleet) else control


def under(fleet: Fleet | ControllerSource | None, study: Study) -> Study:
    """The study with the settings of regulators and capacitors that go with the fleet."""
    return study.tuned(fleet.tuning) if isinstance(fleet, Fleet) else study


def _only_constant_errors(world: World) -> bool:
    """Whether the events are a meter bias, a delay or a source voltage that never changes.

    A delay counts only if it ends before the fallback starts, since a DER is silent for as long
    after a diverged step.
    """
    spec, conditions = world.study.spec, world.conditions
    simple = all(isinstance(event, Meter | Delay | Source) for event in spec.event)
    never_falls_back = conditions.delay_rounds.max() <= spec.emulation.hold_rounds
    steady = not conditions.noises and conditions.steady_rounds == np.inf
    return bool(simple and never_falls_back and steady)


def _idle(study: Study, plant: Plant) -> Iterator[StepEnds]:
    ratings = Ratings.of(study.ders)
    for available in study.run.parts(len(plant.nodes)):
        q_kvar = np.clip(0.0, *ratings.limits(available.der_kw, available.own_kvar))
        produced = replace(available, der_kw=ratings.produced_kw(available.der_kw, q_kvar))
        solved = plant.solve(produced, q_kvar)
        yield StepEnds(
            solved,
            q_kvar,
            settle_rounds=np.zeros(len(q_kvar), dtype=np.int64),
            oscillating=np.zeros(q_kvar.shape, dtype=bool),
            operations=solved.operations,
            hunts=np.tile(plant.switchgear.hunts, (len(q_kvar), 1)),
            plant=plant,
            scenarios=produced,
            available_kw=available.der_kw,
        )


def _controlled(
    study: Study, plant: Plant, fleet: Fleet, rounds: int, at_rest: float, errors: World | None
) -> Iterator[StepEnds]:
    loop, source_scale = CompiledLoop(plant, fleet, np.zeros(len(study.ders))), None
    if errors:
        loop.bias_pu, loop.delay_rounds = errors.conditions.bias_pu, errors.conditions.delay_rounds
        if scales := [event.scale for event in study.spec.event if isinstance(event, Source)]:
            source_scale = prod(scales)  # the world's own has the profile's first step in it too
    tail = searched_rounds(rounds, int(loop.delay_rounds.max()))
    width = max(len(plant.nodes) + tail * len(study.ders), _LEAST_CHUNK_WIDTH)
    # Each round's power flow goes on from the last, so it need be no finer than the fleet's rest.
    tolerance_pu = min(at_rest, ROUGH_PU) if at_rest > AT_REST_SHARE else 0.0
    for scenarios in study.run.parts(width):
        if source_scale is not None:
            scenarios = with_source_scale(scenarios, source_scale)
        with roughly(plant, tolerance_pu):
            ends = loop.run(scenarios, rounds, at_rest, study.rounds_per_step - rounds)
        yield ends
