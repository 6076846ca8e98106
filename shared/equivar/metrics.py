"""The figures that a run adds up to. Each is declared once, as a row of `METRICS`.

`simulate`, `init`, `check`, `compare`, the report, sweeps and the grid all read that table. What
live controls count for themselves, and no power flow tells, is a row of `OPERATIONS`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from math import isnan
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from equivar.arrays import Flags, Matrix, Vector
from equivar.control.limits import Limits, is_violation


@dataclass(frozen=True, eq=False)
class Flows:
    """Power flows, one for each step or round. One that diverged has NaN voltages and loss.

    Each metric's series [S] is an attribute of these.
    """

    limits: Limits
    v_pu: Matrix
    """[S, N]"""
    loss_kw: Vector
    q_kvar: Matrix
    """[S, D], as is `der_curtailed_kw`."""
    der_curtailed_kw: Matrix

    @cached_property
    def _extremes_pu(self) -> tuple[Vector, Vector]:
        return self.limits.extremes_pu(self.v_pu)

    @property
    def lowest_pu(self) -> Vector:
        """Of the nodes that are judged, as is `highest_pu`."""
        return self._extremes_pu[0]

    @property
    def highest_pu(self) -> Vector:
        return self._extremes_pu[1]

    @cached_property
    def violating(self) -> Flags:
        if self.limits.is_uniform:  # the extremes then tell, which saves a pass over the nodes
            return is_violation(self.limits.node_excess_pu(*self._extremes_pu))
        return self.limits.is_left(self.v_pu)

    @property
    def curtailed_kw(self) -> Vector:
        return np.where(np.isnan(self.loss_kw), 0.0, self.der_curtailed_kw.sum(axis=1))

    @property
    def reactive_kvar(self) -> Vector:
        return np.asarray(np.abs(self.q_kvar).sum(axis=1))


class Sum(Enum):
    """How a metric adds up over time. Each passes over NaN."""

    STEPS = "the steps at whose end it is set"
    ENERGY = "its integral over hours"
    LEAST = "its least"
    MOST = "its most"


def amount(value: float) -> str:
    """At least three significant digits, since feeders run from kilowatts to megawatts."""
    decimals = 1 if abs(value) >= 10 or not value else 2 if abs(value) >= 1 else 3
    return f"{value:,.{decimals}f}"


class Metric(NamedTuple):
    name: str
    """Its key in JSON and CSV."""
    title: str
    heading: str
    """For a narrow column in a terminal."""
    unit: str
    sum: Sum
    series: str
    """Its attribute of `Flows`."""
    format: str = ""
    """For `format`. By default it is written as an `amount`."""

    @property
    def of_curtailment(self) -> bool:
        """Tables show such a one only where a DER can give up power."""
        return self.name.startswith("curtailed")

    @property
    def label(self) -> str:
        """As in `Loss, kWh`."""
        counts_steps = self.sum is Sum.STEPS
        return f"Steps {self.title.lower()}" if counts_steps else f"{self.title}, {self.unit}"

    def text(self, value: float | None) -> str:
        if value is None:
            return "–"
        return format(value, self.format) if self.format else amount(value)

    def total(self, values: NDArray[Any], hours: float, before: float | None = None) -> Any:
        """`before`, with values added that each last `hours`."""
        if self.sum is Sum.STEPS:
            return (before or 0) + int(np.count_nonzero(values))
        if self.sum is Sum.ENERGY:
            return (before or 0.0) + float(np.add.reduce(values, where=values == values)) * hours
        pick = np.fmin if self.sum is Sum.LEAST else np.fmax
        extreme = float(pick.reduce(values, initial=np.nan if before is None else before))
        return None if isnan(extreme) else extreme


_TABLE = (
    Metric("violation_steps", "Out of band", "Violations", "steps", Sum.STEPS, "violating", ","),
    Metric("loss_kwh", "Loss", "Loss kWh", "kWh", Sum.ENERGY, "loss_kw"),
    Metric("curtailed_kwh", "Curtailed", "Curtailed", "kWh", Sum.ENERGY, "curtailed_kw"),
    Metric("v_min_pu", "Lowest voltage", "V min", "p.u.", Sum.LEAST, "lowest_pu", ".4f"),
    Metric("v_max_pu", "Highest voltage", "V max", "p.u.", Sum.MOST, "highest_pu", ".4f"),
    Metric("reactive_kvarh", "Reactive energy", "kvarh", "kvarh", Sum.ENERGY, "reactive_kvar"),
)
METRICS = {metric.name: metric for metric in _TABLE}


class Operations(NamedTuple):
    """The steps that one kind of live control has moved."""

    name: str
    """Its key in JSON and CSV, and its attribute of a `Run`."""
    title: str
    noun: str
    is_regulator: bool

    def of(self, run: object) -> int:
        return int(getattr(run, self.name))


OPERATIONS = (
    Operations("tap_operations", "Taps", "tap operation", True),
    Operations("capacitor_operations", "Capacitors", "capacitor operation", False),
)


class _Control(Protocol):
    @property
    def is_regulator(self) -> bool: ...


def operations_of(controls: Iterable[_Control]) -> list[Operations]:
    """The kinds among a run's `controls`. Tables show no others."""
    live = {control.is_regulator for control in controls}
    return [kind for kind in OPERATIONS if kind.is_regulator in live]
