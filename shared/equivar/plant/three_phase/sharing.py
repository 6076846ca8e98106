"""From the power at each bus to that of each load and generator there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from equivar.arrays import ComplexArray, Flags, Indices, Vector
from equivar.compiled import compiled
from equivar.plant.base import Scenarios

_NOTHING_KW = 1e-9
"""Less than this is what rounding leaves when powers cancel."""


@dataclass(frozen=True, eq=False)
class Devices:
    """Loads or generators, each at a bus and with a nominal power."""

    bus_count: int
    buses: Indices
    nominal_kva: ComplexArray

    @cached_property
    def present(self) -> Flags:
        """[B] whether a bus has any."""
        return np.isin(np.arange(self.bus_count), self.buses)

    def totals(self, each_kva: ComplexArray) -> ComplexArray:
        """[S, B] from [S, devices]."""
        return np.asarray(each_kva @ self._incidence)

    def share(self, bus_kva: ComplexArray, pattern_kva: ComplexArray | None = None) -> ComplexArray:
        """[S, devices] that add up to `bus_kva` [S, B], and keep the proportions of the pattern.

        The pattern is the nominal power unless given. At its power factor all scale alike. Any
        kvar beyond that is shared by the size of the devices' nominal kvar, which stays sound
        where leading and lagging ones cancel.
        """
        count = len(bus_kva)
        pattern = self.nominal_kva[None] if pattern_kva is None else pattern_kva
        if bus_kva.shape[1] < self.bus_count or pattern.shape[1] != len(self.buses):
            raise ValueError(f"the powers have the shapes {bus_kva.shape} and {pattern.shape}")
        each_kva = np.empty((count, len(self.buses)), dtype=complex)
        if len(self.buses):
            bus_kva, pattern = (np.require(kva, complex, ["C", "W"]) for kva in (bus_kva, pattern))
            _share(self.buses, *self._shares_of_rest, bus_kva, pattern, each_kva)
        return each_kva

    @cached_property
    def _incidence(self) -> sparse.csr_array:
        count = len(self.buses)
        places = np.arange(count), self.buses
        return sparse.csr_array((np.ones(count), places), shape=(count, self.bus_count))

    @cached_property
    def _shares_of_rest(self) -> tuple[Vector, Vector]:
        def fractions(weights: Vector, otherwise: Vector) -> Vector:
            sums = np.bincount(self.buses, weights)[self.buses]
            return np.asarray(np.divide(weights, sums, otherwise.copy(), where=sums > _NOTHING_KW))

        even = 1 / np.bincount(self.buses)[self.buses]
        of_kw = fractions(np.abs(self.nominal_kva.real), even)
        return of_kw, fractions(np.abs(self.nominal_kva.imag), of_kw)


@compiled
def _share(
    buses: Indices,
    of_kw: Vector,
    of_kvar: Vector,
    bus_kva: ComplexArray,
    pattern_kva: ComplexArray,
    each_kva: ComplexArray,
) -> None:
    """`pattern_kva` has a row for each scenario, or one for all."""
    totals = np.empty(bus_kva.shape[1], dtype=np.complex128)
    for row in range(len(bus_kva)):
        pattern = pattern_kva[row % len(pattern_kva)]
        for bus in buses:
            totals[bus] = 0.0
        for n in range(len(buses)):
            totals[buses[n]] += pattern[n]
        for n in range(len(buses)):
            wanted, total = bus_kva[row, buses[n]], totals[buses[n]]
            scale = wanted.real / total.real if abs(total.real) > _NOTHING_KW else 1.0
            rest = wanted - scale * total
            extra = complex(of_kw[n] * rest.real, of_kvar[n] * rest.imag)
            each_kva[row, n] = scale * pattern[n] + extra


@dataclass(frozen=True, eq=False)
class Shared:
    """What is drawn in each scenario."""

    load_kva: ComplexArray
    """[S, L]"""
    generator_kva: ComplexArray
    """[S, generators that no DER replaces], negative when they produce."""
    rest_buses: Indices
    rest_kva: ComplexArray
    """[S, rest_buses] constant power that is spread evenly over a bus's phases."""
    storage_kva: ComplexArray | None = None
    """As in `Scenarios`."""


@dataclass(eq=False)
class Sharing:
    loads: Devices
    generators: Devices
    """Those that no DER replaces, with their power as drawn."""
    kept: Flags
    """[G] which of the feeder's generators those are."""
    ders: int
    _last: tuple[list[bytes | None], Shared] | None = None

    def nominal(self) -> Scenarios:
        """Nominal loads and generators, and idle DERs."""
        load_kva, extra_kva = (d.totals(d.nominal_kva[None]) for d in (self.loads, self.generators))
        return Scenarios(load_kva, np.zeros((1, self.ders)), extra_kva)

    def split(self, scenarios: Scenarios) -> Shared:
        """Round after round only the DERs change, and then the result is the very same object."""
        self._check(scenarios)
        if len(scenarios) != 1:
            return self._split(scenarios)
        s = scenarios
        parts = s.load_kva, s.extra_kva, s.own_load_kva, s.generator_kva, s.storage_kva
        key = [None if part is None else part.tobytes() for part in parts]
        if self._last is None or self._last[0] != key:
            self._last = key, self._split(scenarios)
        return self._last[1]

    def _split(self, scenarios: Scenarios) -> Shared:
        """Without `generator_kva`, net generation at a bus goes to its generators by size."""
        load_kva, extra_kva = scenarios.load_kva, scenarios.extra_kva
        own_kva = self.loads.share(load_kva, scenarios.own_load_kva)
        unloaded = ~self.loads.present & load_kva.any(axis=0)
        if extra_kva is None:
            idle = np.zeros((len(scenarios), len(self.generators.buses)), dtype=complex)
            rest = np.flatnonzero(unloaded), load_kva[:, unloaded]
            return Shared(own_kva, idle, *rest, scenarios.storage_kva)
        if scenarios.generator_kva is None:
            generated = np.where(self.generators.present & (extra_kva.real <= 0), extra_kva, 0)
            generator_kva = self.generators.share(generated)
        else:
            generator_kva = -scenarios.generator_kva[:, self.kept]
            generated = self.generators.totals(generator_kva)
        rest_kva = np.asarray(extra_kva - generated, dtype=complex)
        rest_kva[:, unloaded] += load_kva[:, unloaded]
        drawing = ~(np.abs(rest_kva) <= _NOTHING_KW).all(axis=0)  # NaN counts, and diverges
        rest = np.flatnonzero(drawing), rest_kva[:, drawing]
        return Shared(own_kva, generator_kva, *rest, scenarios.storage_kva)

    def _check(self, scenarios: Scenarios) -> None:
        widths = {
            "load_kva": self.loads.bus_count,
            "extra_kva": self.loads.bus_count,
            "der_kw": self.ders,
            "own_load_kva": len(self.loads.buses),
            "generator_kva": len(self.kept),
        }
        for name, width in widths.items():
            values, wanted = getattr(scenarios, name), (len(scenarios), width)
            if values is not None and values.shape != wanted:
                raise ValueError(f"{name} has the shape {values.shape}, not {wanted}")
