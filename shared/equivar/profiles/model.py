"""Load and solar power at even steps."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from equivar.arrays import Matrix, Times


class Column(NamedTuple):
    """`load:<bus>:kw`, `load:<bus>:kvar`, or `pv:<name>:kw` for a DER or a feeder's generator."""

    kind: Literal["load", "pv"]
    name: str
    unit: Literal["kw", "kvar"]

    def __str__(self) -> str:
        return ":".join(self)


class Table(Protocol):
    """Rows of values by step. An array is one; long profiles make their rows on demand."""

    def __getitem__(self, steps: slice, /) -> Matrix: ...


@dataclass(frozen=True, eq=False)
class Profiles:
    label: str
    """Where the values came from, for people. Generated values say "synthetic"."""
    times: Times
    """The local clock time at the start of each step."""
    step_minutes: float
    columns: tuple[Column, ...]
    table: Table
    notes: tuple[str, ...] = ()
    """What the reader mended or assumed."""

    def __len__(self) -> int:
        return len(self.times)
