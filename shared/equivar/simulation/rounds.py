"""The plain loop on a plant and scenarios of the caller's own, with no study."""

from collections.abc import Iterator
from dataclasses import replace

from equivar.arrays import Vector
from equivar.control.fleet import Fleet
from equivar.plant.base import Plant, Scenarios, Solutions, concatenate
from equivar.simulation.agents import CurveAgents
from equivar.simulation.plain_loop import play_step
from equivar.simulation.results import StepEnds
from equivar.simulation.running_plant import RunningPlant

_ENDLESS_ROUNDS = 2**62
"""A step that never ends, and whose length still fits an int64."""


def trajectory(
    plant: Plant, scenario: Scenarios, fleet: Fleet, q_kvar: Vector
) -> Iterator[tuple[Vector, Solutions]]:
    """q and its power flow in one scenario: at the start, then after each round, without end."""
    world = RunningPlant(plant, scenario, fleet.ders, _ENDLESS_ROUNDS, q_kvar)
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
    joined = concatenate([replace(each, plant=None, scenarios=None) for each in ends])
    return replace(joined, plant=plant, scenarios=scenarios)
