"""Whether the certificate still covers a fleet under the present faults and switching."""

from equivar.control.certificate import Loop
from equivar.control.fleet import Fleet
from equivar.control.two_curves import loop_matrix
from equivar.errors import counted
from equivar.simulation.results import TAIL_ROUNDS
from equivar.simulation.world import Topology, World


def tail_rounds(delay_rounds: int) -> int:
    """How far back to look for oscillation. One caused by a delay takes up to four delays."""
    return TAIL_ROUNDS + 8 * delay_rounds


def searched_rounds(rounds_per_step: int, delay_rounds: int) -> int:
    """`tail_rounds`, kept to the second half of a step: the first holds its own transient."""
    return min(tail_rounds(delay_rounds), rounds_per_step // 2 + 1)


class StabilityWatch:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._loop: tuple[Topology, Loop] | None = None

    def warnings(self, world: World) -> list[str]:
        found, epsilon = [], max(self._fleet.epsilon, self._fleet.watt_epsilon or 0.0)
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
        if self._loop is None or self._loop[0] is not world.topology:
            # A plant of its own, so that asking never disturbs the one that is running.
            plant = world.topology.feeder.plant(world.study.ders, world.study.spec.feeder.model)
            model, fleet = plant.linear_model(), self._fleet
            matrix = loop_matrix(model.reactance, model.dv_dp, fleet.curtailing)
            loop = Loop.of(matrix, fleet.all_slopes())
            self._loop = world.topology, loop
        return self._loop[1]
