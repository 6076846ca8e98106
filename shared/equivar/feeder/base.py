"""What a study needs from a feeder, balanced or three-phase, and the table that names one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from equivar.arrays import Array, ComplexArray
from equivar.control.der import Der
from equivar.control.inverter import Inverter
from equivar.control.inverter import VoltVar as VoltVar
from equivar.plant.base import Model, Plant
from equivar.schema import Section


@dataclass(frozen=True)
class Generator:
    """A constant-power generator of the feeder. A DER whose id is its name takes its place."""

    name: str
    bus: str
    p_kw: float
    q_kvar: float = 0.0
    s_kva: float | None = None
    solar: bool | None = None
    """None where the model does not say, which profiles treat as solar."""
    p_peak_kw: float | None = None
    """The most that its nameplate lets it produce. `p_kw` is only what it produces now."""
    q_min_kvar: float | None = None
    """Its limit of absorption, at most 0."""
    q_max_kvar: float | None = None
    volt_var: VoltVar | None = None
    inverter: Inverter | None = None
    """Its power factor or kvar, limits and curves. None for a unit that just keeps `q_kvar`."""
    caveats: tuple[str, ...] = ()
    """Where the model's own tool departs from `inverter`, each with {} for the unit's name."""

    def volt_var_kvar(self, v_pu: Array | float, p_kw: Array | float) -> Array:
        """The q at which `volt_var` comes to rest, at these voltages and available powers."""
        curve, s_kva = self.volt_var, self.s_kva
        if curve is None or s_kva is None:
            raise ValueError(f"generator {self.name} has no Volt/Var curve of its own")
        q_min = -s_kva if self.q_min_kvar is None else self.q_min_kvar
        q_max = s_kva if self.q_max_kvar is None else self.q_max_kvar
        share = np.interp(v_pu, curve.v_pu, curve.q_share)
        headroom_kvar = np.sqrt(np.maximum(s_kva**2 - np.square(p_kw), 0))
        base_kvar = headroom_kvar
        if curve.reference == "varmax":
            base_kvar = np.where(share > 0, q_max, -q_min)
        most_kvar = headroom_kvar if curve.watt_priority else s_kva
        return np.asarray((share * base_kvar).clip(q_min, q_max).clip(-most_kvar, most_kvar))


@dataclass(frozen=True)
class Link:
    """A line, transformer or switch, as maps and switching events see it."""

    name: str
    from_bus: str
    to_bus: str
    closed: bool = True


class Feeder(Protocol):
    """A network, balanced or three-phase, from `load_feeder` or `Study.feeder`. It never changes.

    Examples:
        >>> from equivar import load_feeder
        >>> feeder = load_feeder("ieee37")
        >>> "740" in feeder.buses, round(feeder.load_kva.real.sum())
        (True, 2457)
        >>> feeder.with_line_impedance(1.1).fingerprint == feeder.fingerprint
        False
    """

    @property
    def name(self) -> str: ...

    @property
    def buses(self) -> tuple[str, ...]:
        """Every energised bus."""

    @property
    def source_buses(self) -> tuple[str, ...]: ...

    @property
    def load_kva(self) -> ComplexArray:
        """[B] nominal load at each bus, kW + j·kvar."""

    @property
    def generators(self) -> tuple[Generator, ...]: ...

    @property
    def links(self) -> tuple[Link, ...]: ...

    @property
    def coordinates(self) -> Mapping[str, tuple[float, float]]:
        """Map positions, for the buses that have one."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader left out or assumed."""

    @property
    def fingerprint(self) -> str:
        """A hash of what the certificate depends on: topology and impedances, not loads."""

    def der_bus(self, bus: str) -> str:
        """The member of `buses` behind a DER's `bus`, or an `InputError` giving the cause alone."""

    def switched(self, closed: Mapping[str, bool]) -> "Feeder":
        """This feeder with the named links closed or opened.

        Raises `InputError` for an unknown link, or if a bus would lose its supply.
        """

    def with_line_impedance(self, factor: float) -> "Feeder":
        """This feeder with the series impedance of every line multiplied by `factor`."""

    def plant(self, ders: Sequence[Der] = (), model: Model = "ac") -> Plant: ...


def feeder_repr(feeder: Feeder) -> str:
    size = f"{len(feeder.buses):,} buses, {feeder.load_kva.real.sum():,.0f} kW of load"
    return f'<{type(feeder).__name__} "{feeder.name}": {size}>'


Controls = Literal["frozen", "live", "timed"]


class FeederSpec(Section):
    source: str
    model: Model = "ac"
    controls: Controls = "frozen"
    """Whether an OpenDSS feeder's regulators and capacitors stay put, act at once, or wait."""
