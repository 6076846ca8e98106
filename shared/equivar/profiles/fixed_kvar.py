"""OpenDSS loads of models 6 and 7, whose kvar stays whatever moves their kW."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from equivar.feeder.base import Feeder
from equivar.plant.base import Scenarios
from equivar.profiles.shapes import is_opendss


class FixedKvar:
    """`measured` are the buses whose kvar a profile gives, which then rules."""

    def __init__(self, feeder: Feeder, measured: Collection[str]) -> None:
        self._fixed: list[int] = []
        if is_opendss(feeder) and feeder.fixed_kvar_loads:
            self._loads = feeder.circuit.sharing(()).loads
            self._fixed = [
                n
                for n, (name, (bus, _)) in enumerate(feeder.circuit.loads.items())
                if name in feeder.fixed_kvar_loads and bus not in measured
            ]

    def kept(self, scenarios: Scenarios) -> Scenarios:
        """With each such load back at its own kvar."""
        if not self._fixed:
            return scenarios
        own_kva = self._loads.share(scenarios.load_kva, scenarios.own_load_kva)
        change_kva = np.zeros_like(own_kva)
        change_kva.imag[:, self._fixed] = (self._loads.nominal_kva - own_kva).imag[:, self._fixed]
        load_kva = np.ascontiguousarray(scenarios.load_kva + self._loads.totals(change_kva))
        return replace(scenarios, load_kva=load_kva, own_load_kva=own_kva + change_kva)
