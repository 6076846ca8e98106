"""What the compiled loop asks of a plant.

A plant hands the loop a stepper: a named tuple of its arrays, bound to a run of scenarios. Each
kind of stepper registers its own compiled version of the four functions here.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any

from numba.extending import overload

from equivar.arrays import Indices, Matrix, Vector
from equivar.compiled import OPTIONS, Function
from equivar.plant.timers import idle_timers


@dataclass(frozen=True, eq=False)
class Stepping:
    """A stepper, and where it records the live controls at the end of each step [S, C]."""

    stepper: tuple[Any, ...]
    taps: Matrix | None = None
    operations: Indices | None = None
    hunts: Indices | None = None
    timers_s: Matrix = field(default_factory=lambda: idle_timers(0))
    """The controls' own, for the loop to run down. One that is due acts in the next power flow."""


def begin_step(stepper: Any, step: int, p_kw: Vector, q_kvar: Vector) -> bool:
    """Solve a scenario afresh, with the DERs at those powers. False if it diverges."""
    raise NotImplementedError("this runs only in compiled code")


def next_round(stepper: Any, step: int, p_kw: Vector, q_kvar: Vector, momentum: float) -> bool:
    """Solve again for new powers, guessing that voltages repeat `momentum` of their last move."""
    raise NotImplementedError("this runs only in compiled code")


def read_ders(stepper: Any, v_pu: Vector) -> None:
    """Fill `v_pu` [D] from the last solution."""
    raise NotImplementedError("this runs only in compiled code")


def read_feeder(stepper: Any, v_pu: Vector) -> float:
    """Fill `v_pu` [N] from the last solution, and return its loss in kW."""
    raise NotImplementedError("this runs only in compiled code")


def implements(generic: Callable[..., Any], kind: type) -> Callable[[Function], Function]:
    """Make the decorated function what compiled code runs for `generic` on a stepper of `kind`."""

    def register(function: Function) -> Function:
        @wraps(function)
        def choose(stepper: Any, *others: Any) -> Function | None:
            return function if stepper.instance_class is kind else None

        overload(generic, jit_options=OPTIONS)(choose)
        return function

    return register
