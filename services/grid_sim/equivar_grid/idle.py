"""The grid's feeder as it would now be with idle DERs, and with no bundle's settings."""

import numpy as np

from equivar.feeder.base import Feeder
from equivar.plant.base import completed
from equivar.simulation.running_plant import ENDLESS_ROUNDS, RunningPlant
from equivar.simulation.timeline import Conditions
from equivar.simulation.world import World


class IdleFeeder:
    """It has a plant of its own, so that asking never disturbs the one that is running."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._under: tuple[Feeder, Conditions] | None = None
        self._running: RunningPlant

    def note_round(self) -> None:
        """Its taps depend on all that went before, so live controls miss no change of load."""
        if self._world.plant.switchgear.names:
            self.now()

    def now(self) -> RunningPlant:
        world, under, feeder = self._world, self._under, self._world.topology.feeder
        if under is None or under[1] is not world.conditions:
            if under and under[0] is feeder:
                self._run_to(world.changed_round)
                plant = self._running.plant
            else:
                plant = completed(feeder.plant(world.ders, world.study.spec.feeder.model))
            idle = np.zeros(len(world.ders))
            self._running = RunningPlant(
                plant, world.scenario, world.ders, ENDLESS_ROUNDS, idle, round_=world.changed_round
            )
            self._under = feeder, world.conditions
        self._run_to(world.round)
        return self._running

    def _run_to(self, round_: int) -> None:
        while self._running.round < round_:
            self._running.skip(round_ - self._running.round)
