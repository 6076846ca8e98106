"""The seam between a feeder and its control: voltages, loss and their sensitivities.

Shapes: S scenarios, B buses, N monitored nodes, D DERs, L loads, G generators, C live controls, K
rated branches. On a balanced feeder the nodes are the buses; on a three-phase one they are phases,
or pairs of phases.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeVar, cast

import numpy as np

from equivar.arrays import Array, ComplexArray, Flags, Indices, Matrix, Vector
from equivar.plant.timers import idle_timers, run_down

if TYPE_CHECKING:
    from equivar.plant.stepping import Stepping

Model = Literal["ac", "linear"]
Rows = slice | Indices | Flags
Batch = TypeVar("Batch")

KW, KVAR = 1 + 0j, 1j
"""One unit of each, as a complex power."""

_CHUNK_VALUES = 2_000_000
"""16 MB for each array of floats, so that a year of steps never sits in memory."""


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Everything that drives a plant except the DERs' q. Complex powers are kW + j·kvar."""

    load_kva: ComplexArray
    """[S, B] consumed by the feeder's own loads at each bus."""
    der_kw: Matrix
    """[S, D] produced by each DER."""
    extra_kva: ComplexArray | None = None
    """[S, B] further constant power consumed: perturbations, less uncontrolled generation."""
    source_scale: Vector | None = None
    """[S] factor on the voltage of every source."""
    own_load_kva: ComplexArray | None = None
    """[S, L] each load of a three-phase feeder. A bus's loads are scaled to meet its `load_kva`."""
    generator_kva: ComplexArray | None = None
    """[S, G] the part of `extra_kva` that each generator produces, so that it keeps its phases."""
    taps: Matrix | None = None
    """[S, C] positions at which to hold live controls. Without them they move, row after row."""
    storage_kva: ComplexArray | None = None
    """[S, storage] drawn by each storage device of an OpenDSS model, in place of its own power."""
    clock_h: Vector | None = None
    """[S] the time of day. Without it, a capacitor on a clock stays as it is."""
    lasts_s: Vector | None = None
    """[S] for rows that follow each other in time. Without it, no control waits for anything."""
    own_kvar: Matrix | None = None
    """[S, D] the q that the model's shapes give each DER's unit, or NaN. It drives no plant."""

    def __len__(self) -> int:
        return len(self.load_kva)

    def __getitem__(self, rows: Rows) -> "Scenarios":
        parts = {each.name: getattr(self, each.name) for each in fields(self)}
        return Scenarios(**{name: part[rows] for name, part in parts.items() if part is not None})

    @property
    def net_load_kva(self) -> ComplexArray:
        return self.load_kva if self.extra_kva is None else self.load_kva + self.extra_kva


def concatenate(parts: list[Batch]) -> Batch:
    """The rows of all `parts`: scenarios, solutions or the like, with the same optional fields."""
    first: Any = parts[0]
    joined: dict[str, Any] = {}
    for each in fields(first):
        values = [getattr(part, each.name) for part in parts]
        if values[0] is not None:
            join = concatenate if is_dataclass(values[0]) else np.concatenate
            joined[each.name] = join(values)
    whole: Batch = type(first)(**joined)
    return whole


@dataclass(frozen=True, eq=False)
class Solutions:
    """Power flows. A scenario that diverged has `converged` false and NaN everywhere else."""

    v_pu: Matrix
    """[S, N]"""
    der_v_pu: Matrix
    """[S, D] what each DER measures."""
    loss_kw: Vector
    converged: Flags
    taps: Matrix | None = None
    """[S, C] where the controls stood, if any are live."""
    operations: Indices | None = None
    """[S, C] the counts of `Switchgear`, where a control can move and come back within a row."""


@dataclass(frozen=True, eq=False)
class Switchgear:
    """A plant's live regulator and capacitor controls, and what they have done since it began."""

    names: tuple[str, ...]
    is_regulator: Flags
    positions: Vector
    """A regulator's tap in steps from neutral, or the number of a capacitor's steps that are in."""
    is_reversed: Flags
    """Whether a reversible regulator has changed to its settings for reverse power."""
    operations: Indices
    """Steps moved. Each power flow counts the net move that it ended with."""
    hunts: Indices
    """Power flows that ended with the control still moving."""
    timers_s: Matrix = field(default_factory=lambda: idle_timers(0))
    """[3, C] as in `plant.timers`. Left out, none is running."""
    last_tap: Vector | float = np.inf
    """The furthest that a regulator can go from neutral. Infinite for a capacitor."""

    def __post_init__(self) -> None:
        if not self.timers_s.size:
            object.__setattr__(self, "timers_s", idle_timers(len(self.names)))

    def after(self, rounds: float) -> "Switchgear":
        """That many rounds later. A control that has become due acts in the next power flow."""
        timers_s = self.timers_s.copy()
        run_down(timers_s, rounds)
        return replace(self, timers_s=timers_s)

    @classmethod
    def at(cls, names: tuple[str, ...], is_regulator: Flags, positions: Vector) -> "Switchgear":
        """Controls that have done nothing yet."""
        forward, counts = np.zeros(len(names), dtype=bool), np.zeros(len(names), dtype=np.int64)
        return cls(names, is_regulator, positions, forward, counts, counts)

    @classmethod
    def none(cls) -> "Switchgear":
        return cls.at((), np.empty(0, dtype=bool), np.empty(0))


@dataclass(frozen=True)
class BranchNames:
    """A plant's lines and transformers, by whether their loading is known."""

    rated: tuple[str, ...] = ()
    unrated: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class PowerSlopes:
    """The derivatives of a `Linearisation`, per kW produced by each DER."""

    dv_dp: Array
    der_dv_dp: Array
    dloss_dp: Matrix


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Power flows with their derivatives, per kvar injected by each DER."""

    at: Solutions
    dv_dq: Array
    """[S, N, D]"""
    der_dv_dq: Array
    """[S, D, D]"""
    dloss_dq: Matrix
    """[S, D]"""
    by_p: "PowerSlopes | None" = None
    """Where they were asked for."""


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The DER blocks of the model that the certificate is proved for."""

    reactance: Matrix
    """[D, D] dv/dq in p.u. per kvar."""
    resistance: Matrix
    """[D, D] symmetric and positive semidefinite: loss in kW grows as qᵀ·resistance·q."""
    dv_dp: Matrix | None = None
    """[D, D] in p.u. per kW. Curtailment and reactive priority need it."""


def positive_part(matrix: Matrix) -> Matrix:
    """The nearest symmetric, positive semidefinite matrix."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray((vectors * values.clip(0)) @ vectors.T)


class Plant(Protocol):
    """A feeder with DERs attached. Make a new one per run: live regulators keep their taps."""

    @property
    def nodes(self) -> tuple[str, ...]:
        """Names of the monitored voltages."""

    @property
    def node_buses(self) -> Indices:
        """[N] each node's position in the feeder's `buses`."""

    @property
    def switchgear(self) -> Switchgear:
        """As it stands now. It is empty where nothing switches."""

    @switchgear.setter
    def switchgear(self, value: Switchgear) -> None:
        """Put the controls into that state, which counts as no operation."""

    @property
    def is_compiled(self) -> bool:
        """Whether it offers `stepping`."""

    @property
    def branches(self) -> BranchNames:
        """Those in circuit."""

    def stepping(self, scenarios: Scenarios) -> AbstractContextManager["Stepping"]:
        """The plant bound to those scenarios, for the compiled loop to run them in order."""

    def solve(self, scenarios: Scenarios, q_kvar: Matrix) -> Solutions:
        """Power flows with the DERs injecting `q_kvar` [S, D]."""

    def linearise(self, scenarios: Scenarios, q_kvar: Matrix, by_p: bool = False) -> Linearisation:
        """As `solve`, with derivatives. They hold S·N·D values, so pass `chunks` of a long day.

        `by_p` is passed only where a DER's active power can move.
        """

    def linear_model(self) -> LinearModel: ...

    def loading_percent(self, scenarios: Scenarios, q_kvar: Matrix) -> Matrix:
        """[S, K] of each rated branch on the AC feeder; NaN where that diverges.

        No control moves: they stay at the scenarios' `taps`, or else where they now stand.
        """


def chunks(count: int, width: int) -> Iterator[slice]:
    """Slices over `count` rows of `width` values, each small enough to hold several times over."""
    size = max(1, _CHUNK_VALUES // max(width, 1))
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


class _Completed:
    """No live controls, no compiled loop and no ratings, unless the plant has its own."""

    def __init__(self, plant: Any, defaults: dict[str, Any]) -> None:
        vars(self).update(defaults, _plant=plant)

    def __getattr__(self, name: str) -> Any:
        if name == "_plant":  # asked for while unpickling
            raise AttributeError(name)
        return getattr(self._plant, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            vars(self)[name] = value
        else:
            setattr(self._plant, name, value)


def completed(plant: Plant) -> Plant:
    """`plant` with a default for each optional member of `Plant` that it lacks."""
    defaults = {"switchgear": Switchgear.none(), "is_compiled": False, "branches": BranchNames()}
    # A subclass of the protocol inherits its empty properties, which give None.
    lacking = {
        name: value for name, value in defaults.items() if getattr(plant, name, None) is None
    }
    return cast(Plant, _Completed(plant, lacking)) if lacking else plant
