"""Putting scenarios into the engine, as the powers of many loads at a time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from equivar.arrays import Array, ComplexArray, Indices, Matrix
from equivar.plant.base import Scenarios
from equivar.plant.opendss.buses import Port
from equivar.plant.opendss.circuit import Circuit
from equivar.plant.opendss.engine import Engine
from equivar.plant.three_phase.sharing import Devices, Shared

_SET, _KEEP_Y = 0, 2
"""The engine's BatchOperation.Set and SetterFlags.AvoidFullRecalc."""


class LoadBank:
    """Loads that share out the power of their owners, such as DERs or buses."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._last = engine, b""
        self._handles: list[object] = []
        self._nominal_kva: list[complex] = []
        self.owners: Indices = np.empty(0, dtype=np.int64)

    def adopt(self, loads: Sequence[tuple[str, int, complex]]) -> None:
        """Take over loads, each given by its name, its owner and its nominal power."""
        if not loads:
            return
        dss = self._engine.dss
        for name, _, kva in loads:
            dss.Loads.Name(name.removeprefix("load."))
            self._handles.append(dss.dss_lib.Loads_Get_Pointer())
            self._nominal_kva.append(kva)
        keys = [key.lower() for key in dss.CktElement.AllPropertyNames()]
        self._kw, self._kvar = keys.index("kw") + 1, keys.index("kvar") + 1
        self._batch = dss.dss_ffi.new("void*[]", self._handles)
        self.owners = np.append(self.owners, [owner for _, owner, _ in loads])
        nominal_kva = np.array(self._nominal_kva, dtype=complex)
        self._devices = Devices(int(self.owners.max()) + 1, self.owners, nominal_kva)

    def create(self, ports: Iterable[tuple[Port, int, complex]]) -> None:
        """As `adopt`, with a new load at each port, whose power no voltage or LoadMult moves."""
        loads = []
        for port, owner, kva in ports:
            name = f"load.equivar-{self._engine.dss.Loads.Count()}"
            self._engine.do(
                f'new {name} bus1="{port.bus}.{port.pair[0]}.{port.pair[1]}" phases=1 kw=0 kvar=0 '
                f"kv={port.base_v / 1000} model=1 vlowpu=0.01 vminpu=0.02 vmaxpu=100 status=fixed"
            )
            loads.append((name, owner, kva))
        self.adopt(loads)

    def replace_storage(self) -> None:
        """By loads that follow the voltage as it does, since its own power cannot simply be set."""
        engine, loads = self._engine, []
        for n, name in enumerate(list(engine.each(engine.dss.Storages))):
            keys = "phases", "bus1", "conn", "kv", "vminpu", "vmaxpu"
            same = " ".join(f'{key}="{engine.value(name, key)}"' for key in keys)
            load = f"load.equivar-storage-{n}"
            engine.do(f'disable "{name}"', f"new {load} {same} kw=0 kvar=0 vlowpu=0 status=fixed")
            loads.append((load, n, 1 + 0j))
        self.adopt(loads)

    def split(self, totals_kva: ComplexArray) -> Array:
        """[S, 2, loads] kW and kvar of each load, when the owners consume [S, owners]."""
        each_kva = self._devices.share(totals_kva)
        return np.stack([each_kva.real, each_kva.imag], axis=1)

    def draw(self, powers: Matrix) -> None:
        """Set the loads to one row of `split`, unless they are there already."""
        if (key := powers.tobytes()) != self._last:
            self._last, count = key, len(self._handles)
            kw = self._engine.dss.dss_ffi.from_buffer("double[]", key)
            assign = self._engine.dss.dss_lib.Batch_Float64Array
            assign(self._batch, count, self._kw, _SET, kw, _KEEP_Y)
            assign(self._batch, count, self._kvar, _SET, kw + count, _KEEP_Y)


class Injector:
    """Generators, DERs and perturbations become loads of constant power."""

    def __init__(
        self, engine: Engine, circuit: Circuit, ders: Mapping[str, Iterable[Port]]
    ) -> None:
        self._engine, self._circuit, self.sharing = engine, circuit, circuit.sharing(ders)
        self._buses = list(circuit.buses.values())
        self._own, self._generators, self._extra, self._ders = (LoadBank(engine) for _ in range(4))
        self._own.adopt([(name, n, 1) for n, name in enumerate(circuit.loads)])
        generators = [ports for name, ports in circuit.generator_ports.items() if name not in ders]
        for bank, groups in (self._generators, generators), (self._ders, ders.values()):
            bank.create((port, n, 1) for n, ports in enumerate(groups) for port in ports)
        self._storage = LoadBank(engine)
        self._last: Shared | None = None
        self._scale = 1.0

    def rows(self, scenarios: Scenarios, q_kvar: Matrix) -> Iterator[int]:
        """Put each scenario into the engine in turn, and give its row."""
        der_kva = np.asarray(-scenarios.der_kw - 1j * q_kvar, dtype=complex)
        drawn = [(self._ders, der_kva)]
        if (shared := self.sharing.split(scenarios)) is not self._last:
            self._last = shared
            drawn += [(self._own, shared.load_kva), (self._generators, shared.generator_kva)]
            drawn.append((self._extra, self._by_bus(shared)))
            if shared.storage_kva is not None:
                self._storage.replace_storage()
                drawn.append((self._storage, shared.storage_kva))
        per_conductor = self._circuit.phases_per_conductor
        banks = [(bank, bank.split(kva) / per_conductor) for bank, kva in drawn if len(bank.owners)]
        scales = scenarios.source_scale
        for row in range(len(scenarios)):
            for bank, powers in banks:
                bank.draw(powers[row])
            if (scale := 1.0 if scales is None else float(scales[row])) != self._scale:
                self._scale = scale
                sources = self._circuit.sources_pu.items()
                self._engine.do(*(f'edit "{name}" pu={pu * scale}' for name, pu in sources))
            yield row

    def _by_bus(self, shared: Shared) -> ComplexArray:
        """[S, B] the rest of the power. A bus gets its loads when it first has some."""
        new = np.setdiff1d(shared.rest_buses, self._extra.owners).tolist()
        self._extra.create((port, n, 1) for n in new for port in self._buses[n].ports())
        kva = np.zeros((len(shared.rest_kva), len(self._buses)), dtype=complex)
        kva[:, shared.rest_buses] = shared.rest_kva
        return kva
