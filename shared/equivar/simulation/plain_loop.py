"""The plain loop: any controller on any plant, on the same `World` as the grid service."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from equivar.arrays import Vector
from equivar.control.controller import ControllerSource
from equivar.control.fleet import Fleet
from equivar.control.rule import share_left
from equivar.plant.base import Plant, Scenarios, Solutions, concatenate
from equivar.progress import Progress, quiet
from equivar.simulation.agents import Agents, CurveAgents, OwnAgents, agents_for
from equivar.simulation.results import Run
from equivar.simulation.running_plant import ENDLESS_ROUNDS, RunningPlant, Sample
from equivar.simulation.settling import (
    AT_REST_SHARE,
    NEVER_AT_REST,
    StepEnds,
    keeps_swinging,
    searched_rounds,
    settle_rounds,
)
from equivar.simulation.stability import StabilityWatch
from equivar.simulation.tally import Tally
from equivar.simulation.world import World
from equivar.study.events import Delay
from equivar.study.model import Study


class Played(NamedTuple):
    """One round, or several that were skipped because nothing moves in them."""

    sample: Sample
    rounds: int
    left: float
    """The largest `share_left` of any channel, as it began."""


def play_rounds(
    world: RunningPlant,
    agents: Agents,
    rounds: int,
    at_rest: float,
    on_change: Callable[[], None] | None = None,
) -> Iterator[Played]:
    """The loop itself. `on_change` is called before each round that meets new conditions.

    Rounds are skipped while no channel has more than the share `at_rest` of its range left to move,
    so a negative `at_rest` skips none.
    """
    spans, epsilons = world.channels.span, agents.epsilons(world.channels)
    end, resting = world.round + rounds, 0
    while (before := world.round) < end:
        if before in (world.changed_round, world.acted_round):
            resting = 0
        if on_change and before == world.changed_round:
            on_change()
        if world.stays_still(resting):
            sample = world.skip(end - before)
            yield Played(sample, world.round - before, 0.0)
            continue
        setpoints, left = world.setpoints(), np.inf
        sample = world.apply(*agents.answers(world))
        if epsilons is not None:
            moved = world.setpoints_of(sample.q_kvar, world.sampled)
            left = float(share_left(setpoints, moved, epsilons, spans).max())
        resting = resting + 1 if left <= at_rest else 0
        yield Played(sample, 1, left)


def play_step(
    world: RunningPlant,
    agents: Agents,
    at_rest: float,
    delay_rounds: int = 0,
    on_change: Callable[[], None] | None = None,
    most_rounds: int | None = None,
) -> StepEnds:
    """One step's rounds, as `play_rounds`. After `most_rounds`, q stays where it is.

    `delay_rounds` is the longest delay that the run will meet.
    """
    spans, end = world.channels.span, world.round + world.rounds_per_step
    rounds = min(world.rounds_per_step, most_rounds or world.rounds_per_step)
    path, left = np.empty((rounds + 1, len(spans))), np.zeros(rounds)
    path[0], done = world.setpoints(), 0
    for sample, count, share in play_rounds(world, agents, rounds, at_rest, on_change):
        path[done + 1 : done + 1 + count] = world.setpoints_of(sample.q_kvar, world.sampled)
        left[done] = share
        done += count
    if not isinstance(agents, CurveAgents):  # with no curve to go by, take where the step ends
        left = (np.abs(path[:-1] - path[-1]) / spans).max(axis=1)
    while world.round < end:
        sample = world.skip(end - world.round)
    tail, last = path[-searched_rounds(rounds, delay_rounds) :], world.sampled
    return StepEnds(
        sample.solved,
        sample.q_kvar[None],
        np.array([settle_rounds(left)]),
        world.channels.by_der(keeps_swinging(tail[None], spans)),
        last.switchgear.operations[None],
        last.switchgear.hunts[None],
        last.plant,
        last.produced,
        last.scenario.der_kw,
    )


def emulate(
    study: Study,
    fleet: Fleet | ControllerSource,
    *,
    keep_setpoints: bool = False,
    skip_settled: bool = True,
    at_rest: float = AT_REST_SHARE,
    most_rounds: int | None = None,
    progress: Progress = quiet,
) -> Run:
    """As `simulate`, always round by round in Python."""
    agents = agents_for(fleet, study.ders)
    study = study.tuned(agents.tuning)
    world, total = World(study), len(study.run)
    tally = Tally(study, world.plant.nodes, keep_setpoints)
    first_seen: dict[str, int] = {}
    watch = None
    if isinstance(agents, CurveAgents) and agents.fleet.all_slopes().any():
        watch = StabilityWatch(agents.fleet)
    delays = [event.rounds for event in study.spec.event if isinstance(event, Delay)]
    delay_rounds = max(delays, default=0)
    at_rest = at_rest if skip_settled else NEVER_AT_REST

    def note_warnings() -> None:
        found = watch.warnings(world) if watch else []
        for warning in filter(None, [*found, world.blocked_switching]):
            first_seen.setdefault(warning, world.step)

    for step in range(total):
        progress("Simulating", step, total)
        tally.add(play_step(world, agents, at_rest, delay_rounds, note_warnings, most_rounds))
    progress("Simulating", total, total)
    notes = agents.notes() if isinstance(agents, OwnAgents) else []
    notes += [f"From step {step}: {text}" for text, step in first_seen.items()]
    return tally.finish(tuple(notes))


def trajectory(
    plant: Plant, scenario: Scenarios, fleet: Fleet, q_kvar: Vector
) -> Iterator[tuple[Vector, Solutions]]:
    """q and its power flow in one scenario: at the start, then after each round, without end."""
    world = RunningPlant(plant, scenario, fleet.ders, ENDLESS_ROUNDS, q_kvar)
    while True:
        yield world.q_kvar, world.solved
        world.apply(*CurveAgents(fleet).answers(world))


def run_steps(
    plant: Plant, scenarios: Scenarios, fleet: Fleet, q_kvar: Vector, rounds: int, at_rest: float
) -> StepEnds:
    """`rounds` rounds in each scenario in turn, from `q_kvar`. A negative `at_rest` skips none."""
    world, ends = RunningPlant(plant, scenarios, fleet.ders, rounds, q_kvar), []
    for step in range(len(scenarios)):
        world.hold = step == len(scenarios) - 1  # going round to the first would move the taps
        ends.append(play_step(world, CurveAgents(fleet), at_rest))
    return replace(concatenate([replace(each, plant=None) for each in ends]), plant=plant)
