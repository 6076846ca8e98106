"""Setting many of the engine's loads in one call."""

from collections.abc import Iterable

import numpy as np

from equivar.arrays import ComplexArray, Indices, Vector
from equivar.feeder.opendss.buses import Port
from equivar.feeder.opendss.engine import Engine

_SET, _KEEP_Y = 0, 2
"""The engine's BatchOperation.Set and SetterFlags.AvoidFullRecalc."""


class LoadBank:
    """Loads that share out the power of their owners, which are buses or DERs."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._last = engine, b""
        self._handles = np.empty(0, dtype=np.uintp)
        self._nominal_kva = self._kva = self._per_kw = self._per_kvar = np.empty(0, dtype=complex)
        self._properties: list[int] = []
        self.owners: Indices = np.empty(0, dtype=np.int64)

    def adopt(self, loads: Iterable[tuple[str, int, complex]]) -> None:
        """Take over loads, each given by its name, its owner and its nominal power."""
        dss, handles, owners, nominal = self._engine.dss, [], [], []
        for name, owner, kva in loads:
            dss.Loads.Name(name.removeprefix("load."))
            handles.append(int(dss.dss_ffi.cast("uintptr_t", dss.dss_lib.Loads_Get_Pointer())))
            owners.append(owner)
            nominal.append(kva)
        if not handles:
            return
        keys = [key.lower() for key in dss.CktElement.AllPropertyNames()]
        self._properties = [keys.index("kw") + 1, keys.index("kvar") + 1]
        self._handles = np.append(self._handles, np.array(handles, dtype=np.uintp))
        self.owners = np.append(self.owners, owners)
        self._nominal_kva = np.append(self._nominal_kva, nominal)
        self._per_kw, self._per_kvar = _shares(self.owners, self._nominal_kva)
        self._kva, self._last = np.full(len(self.owners), complex(np.nan)), b""

    def create(self, ports: Iterable[tuple[Port, int, complex]]) -> None:
        """As `adopt`, with a new load at each port, of constant power at any voltage."""
        loads = []
        for port, owner, kva in ports:
            name = f"load.equivar-{self._engine.dss.Loads.Count()}"
            self._engine.do(
                f'new {name} bus1="{port.bus}.{port.pair[0]}.{port.pair[1]}" phases=1 kw=0 kvar=0 '
                f"kv={port.base_v / 1000} model=1 vlowpu=0.01 vminpu=0.02 vmaxpu=100"
            )
            loads.append((name, owner, kva))
        self.adopt(loads)

    def draw(self, totals_kva: ComplexArray) -> None:
        """Have each owner's loads consume its entry. Only those that change are touched."""
        if not len(self.owners) or (key := totals_kva.tobytes()) == self._last:
            return
        totals = totals_kva[self.owners]
        kva = totals.real * self._per_kw + totals.imag * self._per_kvar
        (changed,) = (kva != self._kva).nonzero()
        self._kva, self._last = kva, key
        if len(changed):
            lib, view = self._engine.dss.dss_lib, self._engine.dss.dss_ffi.from_buffer
            handles = view("void*[]", self._handles[changed])
            for index, part in zip(self._properties, (kva.real, kva.imag), strict=True):
                values = view("double[]", part[changed])
                lib.Batch_Float64Array(handles, len(changed), index, _SET, values, _KEEP_Y)


def _shares(owners: Indices, nominal_kva: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """What each load takes per kW and per kvar of its owner.

    At the owner's nominal power factor all scale alike. Any kvar beyond that is shared by the size
    of the loads' own, which stays sound where leading and lagging ones cancel.
    """

    def total(values: Vector) -> Vector:
        return np.bincount(owners, values)[owners].astype(float)

    def fractions(weights: Vector, otherwise: Vector) -> Vector:
        sums = total(weights)
        return np.asarray(np.divide(weights, sums, out=otherwise.copy(), where=np.abs(sums) > 1e-9))

    kw, kvar = nominal_kva.real, nominal_kva.imag
    even = 1 / total(np.ones(len(owners)))
    of_kvar = fractions(np.abs(kvar), fractions(np.abs(kw), even))
    sum_kw = np.where(np.abs(total(kw)) > 1e-9, total(kw), np.inf)
    return fractions(kw, even) + 1j * (kvar - of_kvar * total(kvar)) / sum_kw, 1j * of_kvar
