"""A balanced feeder, in per unit on 1 MVA: lines, transformers, shunts, meshes, several sources."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from equivar.arrays import ComplexArray
from equivar.control.der import Der
from equivar.errors import InputError, listing, suggestion
from equivar.feeder.base import Generator, Link, feeder_repr
from equivar.plant.balanced import BalancedPlant
from equivar.plant.base import Model
from equivar.plant.branch import Branch, connected_groups
from equivar.plant.network import Dependence, Network, Zip, factorise


@dataclass(frozen=True, eq=False)
class BalancedFeeder:
    """Readers build one and call `energised`, which deals with islands."""

    name: str
    buses: tuple[str, ...]
    branches: tuple[Branch, ...]
    sources_pu: Mapping[str, complex]
    """The voltage held at each source bus."""
    loads_kva: Mapping[str, complex] = field(default_factory=dict)
    shunts_pu: Mapping[str, complex] = field(default_factory=dict)
    """Admittance to ground at a bus. What it consumes is load, not loss."""
    generators: tuple[Generator, ...] = ()
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    zips: Mapping[str, Zip] = field(default_factory=dict)
    """For the buses whose power depends on their voltage."""
    bus_kv: Mapping[str, float] = field(default_factory=dict)
    """The nominal voltage between lines, for the buses whose model states one."""
    line_km: Mapping[str, float | None] = field(default_factory=dict)
    """The length of each line by name, in a format that can state it. None where it does not."""

    def __repr__(self) -> str:
        return feeder_repr(self)

    @property
    def source_buses(self) -> tuple[str, ...]:
        return tuple(self.sources_pu)

    @cached_property
    def load_kva(self) -> ComplexArray:
        return np.array([self.loads_kva.get(bus, 0) for bus in self.buses], dtype=complex)

    @property
    def links(self) -> tuple[Link, ...]:
        spans = (b for b in self.branches if b.from_bus != b.to_bus)
        return tuple(Link(b.name, b.from_bus, b.to_bus, b.closed) for b in spans)

    @cached_property
    def in_circuit(self) -> tuple[Branch, ...]:
        """The closed branches, and a stub for each that is open at one end only."""
        stubs = (b.stub(b.hangs_from) for b in self.branches if not b.closed and b.hangs_from)
        return (*(b for b in self.branches if b.closed), *stubs)

    @cached_property
    def fingerprint(self) -> str:
        def rounded(*values: complex) -> str:
            return " ".join(f"{v.real + 0.0:.7g},{v.imag + 0.0:.7g}" for v in values)

        lines = [
            f"{b.from_bus!r} {b.to_bus!r} {rounded(b.z_pu, b.y_from_pu, b.y_to_pu, b.ratio)}"
            for b in self.in_circuit
        ]
        lines += [f"shunt {bus!r} {rounded(y)}" for bus, y in self.shunts_pu.items()]
        lines += [f"source {bus!r}" for bus in self.sources_pu]
        return hashlib.sha256("\n".join(sorted(lines)).encode()).hexdigest()

    @cached_property
    def network(self) -> Network:
        try:
            network = factorise(self.buses, self.in_circuit, self.sources_pu, self.shunts_pu)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        if not any(bus in self.zips for bus in self.buses):
            return network
        zips = [self.zips.get(bus, Zip()) for bus in self.buses]
        currents = [complex(each.current_p, each.current_q) for each in zips]
        impedances = [complex(each.impedance_p, each.impedance_q) for each in zips]
        at = np.array([network.bus_index[unit.bus] for unit in self.generators], dtype=np.int64)
        return replace(network, dependence=Dependence(np.array([currents, impedances]), at))

    def energised(self) -> "BalancedFeeder":
        """This feeder without the buses that no source reaches, with a note naming them."""
        if not self.sources_pu:
            raise InputError(f"{self.name}: the feeder has no source bus.")
        dead = self._unsupplied()
        if not dead:
            return self
        live = set(self.buses) - set(dead)
        lost_kw = sum(self.loads_kva.get(bus, 0j).real for bus in dead)
        note = f"Left out, as no source reaches them: bus {listing(dead)} ({lost_kw:g} kW of load)."
        branches = []
        for branch in self.branches:
            if branch.from_bus in live and branch.to_bus in live:
                branches.append(branch)
            elif branch.hangs_from and branch.hangs_from in live:
                branches.append(branch.stub(branch.hangs_from))
        return replace(
            self,
            buses=tuple(bus for bus in self.buses if bus in live),
            branches=tuple(branches),
            loads_kva={bus: s for bus, s in self.loads_kva.items() if bus in live},
            shunts_pu={bus: y for bus, y in self.shunts_pu.items() if bus in live},
            generators=tuple(g for g in self.generators if g.bus in live),
            coordinates={bus: xy for bus, xy in self.coordinates.items() if bus in live},
            notes=(*self.notes, note),
        )

    def der_bus(self, bus: str) -> str:
        if bus not in self.network.bus_index:
            raise InputError(f'the feeder has no bus "{bus}".{suggestion(bus, self.buses)}')
        if self.network.is_held(bus):
            raise InputError(f'a source holds bus "{bus}", so a DER there cannot move any voltage.')
        return bus

    def switched(self, closed: Mapping[str, bool]) -> "BalancedFeeder":
        names = {link.name for link in self.links}
        for name in closed:
            if name not in names:
                raise InputError(f'the feeder has no line "{name}".{suggestion(name, names)}')
        branches = (replace(b, closed=closed.get(b.name, b.closed)) for b in self.branches)
        feeder = replace(self, branches=tuple(branches))
        if dead := feeder._unsupplied():
            raise InputError(f"that switching would cut off bus {listing(dead)}.")
        return feeder

    def with_line_impedance(self, factor: float) -> "BalancedFeeder":
        branches = (
            b if b.is_transformer else replace(b, z_pu=b.z_pu * factor) for b in self.branches
        )
        return replace(self, branches=tuple(branches))

    def plant(self, ders: Sequence[Der] = (), model: Model = "ac") -> BalancedPlant:
        return BalancedPlant(self.network, [der.bus for der in ders], model)

    def _unsupplied(self) -> list[str]:
        index = {bus: n for n, bus in enumerate(self.buses)}
        group = connected_groups(index, [branch for branch in self.branches if branch.closed])
        fed = {group[index[bus]] for bus in self.sources_pu}
        return [bus for bus in self.buses if group[index[bus]] not in fed]


def sum_by_bus(values: Iterable[tuple[str, complex]]) -> dict[str, complex]:
    totals: defaultdict[str, complex] = defaultdict(complex)
    for bus, value in values:
        totals[bus] += value
    return dict(totals)
