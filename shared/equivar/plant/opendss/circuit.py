"""What an OpenDSS feeder's plants are made from."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from equivar.plant.opendss.buses import Bus, Port
from equivar.plant.opendss.engine import Command, Engine
from equivar.plant.three_phase.sharing import Devices, Sharing


@dataclass(frozen=True, eq=False)
class Circuit:
    commands: tuple[Command, ...]
    data: Mapping[str, bytes]
    buses: Mapping[str, Bus]
    loads: Mapping[str, tuple[str, complex]]
    """Each load's bus and nominal power."""
    sources_pu: Mapping[str, float]
    generators_kva: Mapping[str, complex]
    generator_ports: Mapping[str, tuple[Port, ...]]
    phases_per_conductor: int = 1
    """3 in a positive-sequence model, where the engine holds a third of every power above."""
    rated_lines: frozenset[str] = frozenset()
    """Those whose rating the script states, as against the engine's default."""

    def start(self) -> Engine:
        engine = Engine(self.data)
        engine.run(self.commands)
        return engine

    @cached_property
    def line_lengths(self) -> dict[str, float]:
        """Of each enabled line, in its own units."""
        engine = self.start()
        return {name: engine.dss.Lines.Length() for name in engine.each(engine.dss.Lines)}

    def sharing(self, ders: Collection[str]) -> Sharing:
        """For a plant with DERs of these ids, which replace the generators of the same names."""
        index = {bus: n for n, bus in enumerate(self.buses)}

        def devices(found: Iterable[tuple[str, complex]]) -> Devices:
            placed = np.array([(index[bus], kva) for bus, kva in found], complex).reshape(-1, 2)
            return Devices(len(index), placed[:, 0].real.astype(np.int64), placed[:, 1].copy())

        generators = [
            (ports[0].bus, -self.generators_kva[name])
            for name, ports in self.generator_ports.items()
            if name not in ders
        ]
        kept = np.array([name not in ders for name in self.generator_ports], dtype=bool)
        return Sharing(devices(self.loads.values()), devices(generators), kept, len(ders))
