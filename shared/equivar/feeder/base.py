"""What a study needs from a feeder, balanced or three-phase."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from equivar.arrays import ComplexArray
from equivar.control.der import Der
from equivar.plant.base import Model, Plant


@dataclass(frozen=True)
class Generator:
    """A constant-power generator of the feeder. A DER whose id is its name takes its place."""

    name: str
    bus: str
    p_kw: float
    q_kvar: float = 0.0
    s_kva: float | None = None


@dataclass(frozen=True)
class Link:
    """A line, transformer or switch, as maps and switching events see it."""

    name: str
    from_bus: str
    to_bus: str
    closed: bool = True


class Feeder(Protocol):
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

    def plant(self, ders: Sequence[Der] = (), model: Model = "ac") -> Plant: ...
