"""A model's own load, generator and PV shapes, applied as the engine's time series applies them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from equivar.arrays import ComplexArray, Flags, Matrix, Vector
from equivar.feeder.opendss.shapes.series import Multiples, Shape
from equivar.feeder.opendss.shapes.solar import PvSystems

_LOOK_BACK_STEPS = 100
"""At a time, for the step that last switched an inverter. Dawn and dusk are about this long."""


@dataclass(frozen=True, eq=False)
class ModelShapes:
    """Step 0 has the values that the engine uses first, which are those one step after hour 0."""

    mode: str
    """The engine's solution mode that this equals: "daily" or "yearly"."""
    followed: tuple[Shape, ...]
    loads: Multiples
    """In the order of the circuit's loads."""
    load_buses: tuple[str, ...]
    generator_names: tuple[str, ...]
    """The Generators that have a shape, and then the PVSystems that have one."""
    generators: Multiples
    pv_systems: PvSystems
    notes: tuple[str, ...]
    """On shapes that are not followed, or that the engine applies in a way that may surprise."""
    source: Multiples | None = None
    """The factor on the source's voltage, if that has a shape."""
    unfollowed: frozenset[str] = frozenset()
    """The elements that depart from the engine's run, as a note says."""

    def load_kva(self, steps: Sequence[int], step_s: int) -> ComplexArray:
        return self.loads.kva(_hours(steps, step_s))

    def source_scale(self, steps: Sequence[int], step_s: int) -> Matrix:
        """[steps, 1], or [steps, 0] if the source has no shape."""
        if self.source is None:
            return np.empty((len(steps), 0))
        return self.source.kva(_hours(steps, step_s)).real

    def generation(self, steps: Sequence[int], step_s: int) -> tuple[ComplexArray, Matrix]:
        """What each produces as the model sets it, and the kW that it has with no kvar.

        Steps that `steps` skips switch no inverter.
        """
        hours, systems = _hours(steps, step_s), self.pv_systems
        machines, panel_kw = self.generators.kva(hours), systems.panel_kw(hours)
        state = systems.switched(panel_kw)
        if (as_before := np.isnan(state)).any():
            state = np.where(as_before, self._on_before(steps[0], step_s), state)
        return (
            np.hstack([machines, systems.kva(panel_kw, state > 0)]),
            np.hstack([machines.real, systems.available_kw(panel_kw, state > 0)]),
        )

    def _on_before(self, step: int, step_s: int) -> Flags:
        """Between its cut-out and its cut-in an inverter stays as it was, however long ago."""
        systems = self.pv_systems
        state = np.full(len(systems.start_on), np.nan)
        while step > 0 and np.isnan(state).any():
            earlier = range(max(step - _LOOK_BACK_STEPS, 0), step)
            then = systems.switched(systems.panel_kw(_hours(earlier, step_s)))[-1]
            state, step = np.where(np.isnan(state), then, state), earlier.start
        return np.where(np.isnan(state), systems.start_on, state > 0)


def _hours(steps: Sequence[int], step_s: int) -> Vector:
    """Summed as the engine does, since rounding decides which point a tie goes to."""
    whole, seconds = np.divmod(step_s * (np.array(steps, dtype=np.int64) + 1), 3600)
    return np.asarray(whole + seconds / 3600)
