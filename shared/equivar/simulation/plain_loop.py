"""The plain loop: any controller on any plant, on the same `World` as the grid service."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from equivar.arrays import Matrix, Vector
from equivar.control.controller import ControllerSource
from equivar.control.fleet import Fleet
from equivar.progress import Progress, quiet
from equivar.simulation.agents import Agents, CurveAgents, OwnAgents, agents_for
from equivar.simulation.results import (
    AT_REST_SHARE,
    NEVER_AT_REST,
    SETTLED_SHARE,
    Run,
    StepEnds,
    Tally,
    by_der,
)
from equivar.simulation.running_plant import RunningPlant, Sample
from equivar.simulation.settling import (
    keeps_swinging,
    present_setpoints,
    sampled_setpoints,
    setpoint_spans,
)
from equivar.simulation.stability import StabilityWatch, searched_rounds
from equivar.simulation.world import World
from equivar.study.events import Delay
from equivar.study.model import Study


class Played(NamedTuple):
    """One round, or several that were skipped because nothing moves in them."""

    sample: Sample
    rounds: int
    moved: float
    """The largest move of a q or of a capped p, as a share of its DER's range."""


def play_rounds(
    world: RunningPlant,
    agents: Agents,
    rounds: int,
    at_rest: float,
    on_change: Callable[[], None] | None = None,
) -> Iterator[Played]:
    """The loop itself. `on_change` is called before each round that meets new conditions.

    Rounds are skipped while no q has more than the share `at_rest` of its range left to move, so
    a negative `at_rest` skips none.
    """
    spans, end = setpoint_spans(world), world.round + rounds
    resting_move, resting = agents.resting_move(at_rest), 0
    while (before := world.round) < end:
        if world.changed_round == before:
            resting = 0
            if on_change:
                on_change()
        if world.stays_still(resting):
            sample = world.skip(end - before)
            yield Played(sample, world.round - before, 0.0)
            continue
        setpoints = present_setpoints(world)
        sample = world.apply(*agents.answers(world))
        moved = float((np.abs(sampled_setpoints(world, sample.q_kvar) - setpoints) / spans).max())
        resting = resting + 1 if moved <= resting_move else 0
        yield Played(sample, 1, moved)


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
    spans, end = setpoint_spans(world), world.round + world.rounds_per_step
    rounds = min(world.rounds_per_step, most_rounds or world.rounds_per_step)
    path, moved = np.empty((rounds + 1, len(spans))), np.zeros(rounds)
    path[0], done = present_setpoints(world), 0
    for sample, count, share in play_rounds(world, agents, rounds, at_rest, on_change):
        path[done + 1 : done + 1 + count] = sampled_setpoints(world, sample.q_kvar)
        moved[done] = share
        done += count
    while world.round < end:
        sample = world.skip(end - world.round)
    tail, last = path[-searched_rounds(rounds, delay_rounds) :], world.sampled
    return StepEnds(
        sample.solved,
        sample.q_kvar[None],
        np.array([_settle_rounds(agents, path / spans, moved)]),
        by_der(keeps_swinging(tail[None], spans), len(world.ders)),
        last.switchgear.operations[None],
        last.switchgear.hunts[None],
        last.plant,
        last.produced,
        last.scenario.der_kw,
    )


def _settle_rounds(agents: Agents, path: Matrix, moved: Vector) -> int:
    """Rounds until every q stays near its curve or, with no curve, near where it ends the step."""
    if isinstance(agents, CurveAgents):
        left = moved / agents.fleet.epsilon
    else:
        left = np.abs(path[:-1] - path[-1]).max(axis=1)
    return int(np.flatnonzero(left > SETTLED_SHARE).max(initial=-1)) + 1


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
    agents, world, total = agents_for(fleet, study.ders), World(study), len(study.run)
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
