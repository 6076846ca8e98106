"""Profiles bound to a feeder and its DERs: the scenarios of each step, made on demand."""

from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np

from equivar.arrays import ComplexArray, Indices, Matrix, Vector
from equivar.control.der import Der
from equivar.errors import InputError, listing, suggestion
from equivar.feeder.base import Feeder
from equivar.plant.base import Scenarios, chunks, concatenate
from equivar.plant.timers import ROUND_S
from equivar.profiles.fixed_kvar import FixedKvar
from equivar.profiles.model import Profiles
from equivar.profiles.transform import select, summing


def nominal(feeder: Feeder, ders: Sequence[Der] = ()) -> Scenarios:
    """One scenario: nominal loads, the feeder's other generators as given, and idle DERs."""
    extra_kva = np.zeros((1, len(feeder.buses)), dtype=complex)
    index, replaced = {bus: n for n, bus in enumerate(feeder.buses)}, {der.id for der in ders}
    for unit in feeder.generators:
        if unit.name not in replaced:
            extra_kva[0, index[unit.bus]] -= complex(unit.p_kw, unit.q_kvar)
    load_kva = feeder.load_kva[None].copy()
    return Scenarios(load_kva, np.zeros((1, len(ders))), extra_kva if extra_kva.any() else None)


class Schedule:
    """`schedule[a:b]` gives the scenarios of those steps. Columns are checked on construction."""

    def __init__(
        self,
        profiles: Profiles,
        feeder: Feeder,
        ders: Sequence[Der],
        load_scale: float = 1.0,
        solar_scale: float = 1.0,
    ) -> None:
        """The scales multiply every load and every generator, with or without a column."""
        self.profiles, self._ders = profiles, ders
        self._load_scale, self._solar_scale = load_scale, solar_scale
        self._nominal = nominal(feeder, ders)
        buses = {bus: n for n, bus in enumerate(feeder.buses)}
        ids = {der.id: n for n, der in enumerate(ders)}
        units = {unit.name: unit for unit in feeder.generators if unit.name not in ids}
        problems = []
        for column in profiles.columns:
            known, what = (buses, "bus") if column.kind == "load" else (ids | units, "DER")
            if column.kind in ("load", "pv") and column.name not in known:
                owner = "feeder" if column.kind == "load" else "study"
                problems.append(
                    f'{profiles.label}, column "{column}": the {owner} has no {what} '
                    f'"{column.name}".{suggestion(column.name, known)}'
                )
        if problems:
            raise InputError(*problems)

        def pairs(kind: str, unit: str, targets: dict[str, int]) -> tuple[Indices, Indices]:
            found = [
                (n, targets[column.name])
                for n, column in enumerate(profiles.columns)
                if (column.kind, column.unit) == (kind, unit) and column.name in targets
            ]
            source, target = np.array(found, dtype=np.int64).reshape(-1, 2).T
            return source, target

        self._kw, self._kvar = pairs("load", "kw", buses), pairs("load", "kvar", buses)
        self._der, self._own = pairs("pv", "kw", ids), pairs("own", "kvar", ids)
        places = {unit.name: n for n, unit in enumerate(feeder.generators) if unit.name in units}
        self._unit_kw, self._unit_kvar = pairs("pv", "kw", places), pairs("pv", "kvar", places)
        self._unit_kva = np.array(
            [complex(u.p_kw, u.q_kvar) if u.name in units else 0j for u in feeder.generators]
        )
        self._units_at = summing([buses[unit.bus] for unit in feeder.generators], len(buses))
        self._loads_at = summing(self._kw[1], len(buses))
        load = feeder.load_kva[self._kw[1]]
        self._per_kw = 1 + 1j * load.imag / np.where(load.real == 0, np.inf, load.real)
        self._storage_kw, self._storage_kvar, self._source = (
            [n for n, column in enumerate(profiles.columns) if (column.kind, column.unit) == wanted]
            for wanted in (("storage", "kw"), ("storage", "kvar"), ("source", "pu"))
        )
        measured = set() if profiles.per_load else {feeder.buses[n] for n in self._kvar[1]}
        self._fixed_kvar = FixedKvar(feeder, measured)

        named = {(column.kind, column.name) for column in profiles.columns if column.unit == "kw"}
        loaded = [bus for bus, s in zip(feeder.buses, feeder.load_kva, strict=True) if s]
        absent = {
            "the load at bus {} stays nominal": [b for b in loaded if ("load", b) not in named],
            "DER {} makes no active power": [name for name in ids if ("pv", name) not in named],
            "generator {} stays nominal": [name for name in units if ("pv", name) not in named],
        }
        self.notes = profiles.notes + tuple(
            f"{profiles.label} has no column for it, so {effect.format(listing(names))}."
            for effect, names in absent.items()
            if names
        )

    def parts(self, width: int = 0) -> Iterator[Scenarios]:
        """All its steps in order, in chunks for a caller that makes `width` values of each."""
        return (self[steps] for steps in chunks(len(self), width or self._nominal.load_kva.size))

    def only(self, steps: Indices) -> "Schedule":
        """Just those steps, in their order in time."""
        fewer = copy(self)
        fewer.profiles = select(self.profiles, np.isin(np.arange(len(self)), steps))
        return fewer

    def at(self, steps: Indices) -> Scenarios:
        """The scenarios of those steps, which must rise."""
        parts = []
        for window in chunks(len(self), self._nominal.load_kva.size):
            if len(inside := steps[(steps >= window.start) & (steps < window.stop)]):
                parts.append(self[window][inside - window.start])
        return concatenate(parts)

    def scaled(self, load: float = 1.0, solar: float = 1.0) -> "Schedule":
        """With further factors on every load, and on every generator."""
        other = copy(self)
        other._load_scale, other._solar_scale = self._load_scale * load, self._solar_scale * solar
        return other

    def peak_der_kw(self) -> Vector:
        """[D] the most that each DER has available."""
        return np.asarray(np.max([part.der_kw.max(axis=0) for part in self.parts()], axis=0))

    def totals_kw(self) -> Matrix:
        """[3, steps] the load, the DERs' available power, and the feeder's other generation."""
        parts = []
        for part in self.parts():
            load_kw, net_kw = part.load_kva.real.sum(axis=1), part.net_load_kva.real.sum(axis=1)
            parts.append([load_kw, part.der_kw.sum(axis=1), load_kw - net_kw])
        return np.concatenate(parts, axis=1)

    def note_odd_solar(self, steps: int) -> None:
        """Add notes on DERs whose power is negative or above their rating in the first `steps`."""
        columns, positions = self._der
        lowest, highest = np.zeros(len(columns)), np.zeros(len(columns))
        for part in (
            chunks(min(steps, len(self)), len(self.profiles.columns)) if len(columns) else ()
        ):
            kw = self.profiles.table[part][:, columns] * self._solar_scale
            lowest, highest = (
                np.minimum(lowest, kw.min(axis=0)),
                np.maximum(highest, kw.max(axis=0)),
            )
        ranges = list(zip((self._ders[n] for n in positions), lowest, highest, strict=True))
        negative = [f"{der.id} ({low:.4g} kW)" for der, low, _ in ranges if low < 0]
        above = [
            f"{der.id} ({high:.4g} kW on {der.s_kva:.4g} kVA)"
            for der, _, high in ranges
            if der.s_kva and high > der.s_kva * (1 + 1e-9) and der.priority == "active"
        ]
        label = self.profiles.label
        if negative and not self.profiles.per_load:  # a model's idle Generator draws a trickle
            self.notes += (
                f"{label}: the power of DER {listing(negative)} goes negative, and then counts as "
                "load. If generation is written as negative, turn its column alone, as in "
                '{ to = "pv:<der id>", scale = -1 }; "scale" on a file turns every column.',
            )
        if above:
            self.notes += (
                f"{label}: the power of DER {listing(above)} goes above s_kva. It is cut to that, "
                "which counts as curtailment and leaves no reactive power at those steps.",
            )

    def __len__(self) -> int:
        return len(self.profiles)

    def __getitem__(self, steps: slice) -> Scenarios:
        values = self.profiles.table[steps]
        count = len(values)
        own_load_kva = None
        if self.profiles.per_load:
            own_load_kva = np.empty((count, len(self._kw[0])), dtype=complex)
            own_load_kva.real = values.take(self._kw[0], axis=1) * self._load_scale
            own_load_kva.imag = values.take(self._kvar[0], axis=1) * self._load_scale
            load_kva = np.ascontiguousarray((self._loads_at @ own_load_kva.T).T)
        else:
            load_kva = self._nominal.load_kva.repeat(count, axis=0)
            load_kva[:, self._kw[1]] = values[:, self._kw[0]] * self._per_kw
            load_kva.imag[:, self._kvar[1]] = values[:, self._kvar[0]]
            load_kva *= self._load_scale
        der_kw = self._nominal.der_kw.repeat(count, axis=0)
        der_kw[:, self._der[1]] = values[:, self._der[0]] * self._solar_scale
        generator_kva = extra_kva = own_kvar = None
        if len(self._own[0]):
            own_kvar = np.full_like(der_kw, np.nan)
            own_kvar[:, self._own[1]] = values[:, self._own[0]] * self._solar_scale
        if len(self._unit_kva):
            generator_kva = self._generator_kva(values)
            if self._nominal.extra_kva is not None or len(self._unit_kw[0]):
                extra_kva = np.ascontiguousarray(-(self._units_at @ generator_kva.T).T)
        storage_kva = values[:, self._storage_kw] + 1j * values[:, self._storage_kvar]
        scenarios = Scenarios(
            load_kva,
            der_kw,
            extra_kva,
            source_scale=values[:, self._source[0]].copy() if self._source else None,
            own_load_kva=own_load_kva,
            generator_kva=generator_kva,
            storage_kva=storage_kva if self._storage_kw else None,
            own_kvar=own_kvar,
            clock_h=self.profiles.clock_h(steps),
            lasts_s=np.full(count, max(60 * self.profiles.step_minutes, ROUND_S)),
        )
        return self._fixed_kvar.kept(scenarios)

    def _generator_kva(self, values: Matrix) -> ComplexArray:
        kva = np.tile(self._unit_kva, (len(values), 1))
        kva.real[:, self._unit_kw[1]] = values[:, self._unit_kw[0]]
        kva.imag[:, self._unit_kvar[1]] = values[:, self._unit_kvar[0]]
        return np.asarray(kva * self._solar_scale, dtype=complex)
