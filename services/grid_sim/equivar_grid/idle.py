"""The grid's feeder as it would now be with idle DERs."""

import numpy as np

from equivar.plant.base import completed
from equivar.simulation.running_plant import ENDLESS_ROUNDS, RunningPlant
from equivar.simulation.timeline import Conditions
from equivar.simulation.world import Topology, World


class IdleFeeder:
    """It has a plant of its own, so that asking never disturbs the one that is running."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._under: tuple[Topology, Conditions] | None = None
        self._running: RunningPlant

    def note_round(self) -> None:
        """Its taps depend on all that went before, so live controls miss no change of load."""
        if self._world.plant.switchgear.names:
            self.now()

    def now(self) -> RunningPlant:
        world, under = self._world, self._under
        if under is None or under[1] is not world.conditions:
            if under and under[0] is world.topology:
                self._run_to(world.changed_round)
                plant = self._running.plant
            else:
                model = world.study.spec.feeder.model
                plant = completed(world.topology.feeder.plant(world.ders, model))
            idle = np.zeros(len(world.ders))
            self._running = RunningPlant(
                plant, world.scenario, world.ders, ENDLESS_ROUNDS, idle, round_=world.changed_round
            )
            self._under = world.topology, world.conditions
        self._run_to(world.round)
        return self._running

    def _run_to(self, round_: int) -> None:
        while self._running.round < round_:
            self._running.skip(round_ - self._running.round)
