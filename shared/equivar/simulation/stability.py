"""Whether a running fleet is stable: by its certificate, and by what its setpoints do."""

from collections import deque

import numpy as np

from equivar.arrays import Vector
from equivar.control.certificate import Loop, loop_matrix
from equivar.control.fleet import Fleet
from equivar.errors import counted
from equivar.feeder.base import Feeder
from equivar.simulation.settling import keeps_swinging, tail_rounds
from equivar.simulation.world import World

_TURNS_PER_DISTURBANCE = 2
"""A q may turn to meet a disturbance, and turn again after overshooting."""


class StabilityWatch:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._loop: tuple[Feeder, Loop] | None = None

    def warnings(self, world: World) -> list[str]:
        found, epsilon = [], self._fleet.epsilons.max()
        delay = int(world.conditions.delay_rounds.max())
        causes = []
        if delay > 0:
            causes.append(f"a delay of {counted(delay, 'round')}")
        if world.topology.switches:
            causes.append("the lines as now switched")
        if causes and epsilon >= (bound := self._loop_of(world).largest_stable_step(delay)):
            found.append(
                f"With {' and '.join(causes)}, the fleet is outside the certificate: "
                f"ε is {epsilon:.3g}, and must be below {bound:.3g}."
            )
        if world.conditions.drops:
            found.append("The certificate does not cover dropped messages.")
        return found

    def _loop_of(self, world: World) -> Loop:
        feeder = world.topology.feeder
        if self._loop is None or self._loop[0] is not feeder:
            # A plant of its own, so that asking never disturbs the one that is running.
            plant = feeder.plant(world.study.ders, world.study.spec.feeder.model)
            model, fleet = plant.linear_model(), self._fleet
            matrix = loop_matrix(model.reactance, model.dv_dp, fleet.curtailing)
            loop = Loop.of(matrix, fleet.all_slopes())
            self._loop = feeder, loop
        return self._loop[1]


class SwingWatch:
    """Follows a running world. A longer delay lengthens its memory only as rounds go by."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._recent = deque([world.setpoints()])
        self._disturbed_rounds: deque[int] = deque()
        self._active = world.conditions.active

    def note_disturbance(self) -> None:
        """Something was done to the feeder before the coming round."""
        self._active = self._world.conditions.active
        if self._world.round not in self._disturbed_rounds:
            self._disturbed_rounds.append(self._world.round)

    def note_round(self, q_kvar: Vector) -> None:
        world, recent, disturbed = self._world, self._recent, self._disturbed_rounds
        faults = world.conditions
        recent.append(world.setpoints_of(q_kvar, world.sampled))
        length = tail_rounds(int(faults.delay_rounds.max()) if faults.faulted else 0)
        while len(recent) > length:
            recent.popleft()
        while disturbed and disturbed[0] < world.round - length:
            disturbed.popleft()
        if faults.active != self._active:
            self.note_disturbance()

    def swinging(self) -> list[str]:
        """The DERs whose q or p turns more than the recent disturbances explain."""
        world = self._world
        felt = sum(round_ < world.round for round_ in self._disturbed_rounds)
        excused_turns = max(1, _TURNS_PER_DISTURBANCE * felt)
        flags = keeps_swinging(np.array(self._recent)[None], world.channels.span, excused_turns)
        swinging = np.flatnonzero(world.channels.by_der(flags[0]))
        return [world.ders[n].id for n in swinging.tolist()]
