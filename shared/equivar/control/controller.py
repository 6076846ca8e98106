"""Any control logic for one DER: what it is told and answers, and how a fleet of it is made."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import datetime
from math import inf
from numbers import Real
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol, TypeVar, cast

import numpy as np
from pydantic import BaseModel, Field

from equivar.control.curves import Curve
from equivar.control.panel import Tuning
from equivar.control.rule import step
from equivar.errors import InputError, listing, suggestion

_OptionalKw = Annotated[float | None, Field(exclude_if=lambda kw: kw is None)]

_NEEDS_STEP = "A controller is an object with a method step(reading) that returns q in kvar."


class Reading(BaseModel):
    """All that one DER knows in a round.

    Examples:
        >>> from equivar import Reading
        >>> reading = Reading(v_pu=1.04, p_kw=600, q_kvar=0, q_min_kvar=-450, q_max_kvar=450)
        >>> reading.q_min_kvar if reading.v_pu > 1.03 else 0.0
        -450.0
    """

    v_pu: float
    """The voltage at its bus, as its meter reads it."""
    p_kw: float
    """The active power that is available."""
    q_kvar: float
    """The q now applied, which the next one should start from."""
    q_min_kvar: float
    """The limits at this active power, as is `q_max_kvar`."""
    q_max_kvar: float
    time: datetime | None = None
    """The profile's local time, which moves half a second a round unless the profile is held."""
    p_produced_kw: _OptionalKw = None
    """What the DER produces, if a cap or its rating can make that less than `p_kw`."""
    p_max_kw: _OptionalKw = None
    """The cap now applied, if any, which the next one should start from."""


class Setpoint(NamedTuple):
    """An answer that also caps active power, which only a DER with `curtail` takes.

    Examples:
        >>> from equivar import Reading, Setpoint
        >>> class HalveWhenHigh:
        ...     def step(self, reading):
        ...         return Setpoint(0.0, reading.p_kw / 2 if reading.v_pu > 1.05 else None)
        >>> reading = Reading(v_pu=1.06, p_kw=600, q_kvar=0, q_min_kvar=-450, q_max_kvar=450)
        >>> HalveWhenHigh().step(reading)
        Setpoint(q_kvar=0.0, p_max_kw=300.0)
    """

    q_kvar: float
    """Positive for injection."""
    p_max_kw: float | None = None
    """0 or more. It holds until the next answer, and None lifts it."""


class Controller(Protocol):
    """The logic of one DER: any object with a method `step`. It need not inherit from this.

    It may also set `memoryless = True`, if its answer depends on neither the past nor the time.
    Rounds in which such a fleet is at rest are then skipped. If it has a method `reset()`, that is
    called at the start of each run. If it has a `feeder_tuning`, as those of a tuned bundle do, a
    run in this process makes those settings on the feeder's regulators and capacitors.

    Examples:
        >>> from equivar import load_study, simulate
        >>> class Droop:
        ...     memoryless = True
        ...     def step(self, reading):
        ...         share = min(max((1.0 - reading.v_pu) / 0.05, -1.0), 1.0)
        ...         return (reading.q_kvar + share * reading.q_max_kvar) / 2
        >>> simulate(load_study("study.toml"), Droop).oscillating_ders
        []
    """

    def step(self, reading: Reading, /) -> float | Setpoint:
        """The next q in kvar, from `reading.q_min_kvar` to `reading.q_max_kvar`.

        For a DER with `curtail`, it may be a `Setpoint` of q and a cap on p.
        """


Controllers = Mapping[str, Controller]
"""By DER id."""
ControllerSource = Controllers | Controller | Callable[..., Controller]
"""The controllers themselves, one to copy for each DER, or a class or function that makes one."""
Source = TypeVar("Source")


def check_epsilon(epsilon: float) -> None:
    if not isinstance(epsilon, Real) or not 0 < epsilon <= 1:
        raise InputError(f"ε must be above 0 and at most 1, not {epsilon}.")


@dataclass(frozen=True)
class CurveController:
    """Equivar's own rule on one DER's curves, to run beside controllers of other kinds.

    Attributes:
        curve: Its Volt/Var curve.
        epsilon: The share of the way to the curve that q moves in a round.
        watt_curve: Its Volt/Watt curve, if any. `step` then gives a `Setpoint`.
        watt_epsilon: The step size of the cap, if it is not `epsilon`.
        feeder_tuning: The `tuning` of the fleet that the curves belong to.

    Raises:
        InputError: Unless each step size is above 0 and at most 1.

    Examples:
        >>> from equivar import CurveController, PiecewiseCurve, Reading
        >>> controller = CurveController(PiecewiseCurve([0.97, 1.03], [450, -450]), epsilon=0.1)
        >>> controller.step(Reading(v_pu=1.04, p_kw=0, q_kvar=0, q_min_kvar=-450, q_max_kvar=450))
        -45.0
    """

    curve: Curve
    epsilon: float
    watt_curve: Curve | None = None
    watt_epsilon: float | None = None
    feeder_tuning: Tuning = field(default_factory=dict, hash=False)
    memoryless: ClassVar = True

    def __post_init__(self) -> None:
        for epsilon in self._epsilons:
            check_epsilon(epsilon)

    @property
    def _epsilons(self) -> tuple[float, float]:
        return self.epsilon, self.epsilon if self.watt_epsilon is None else self.watt_epsilon

    def step(self, reading: Reading) -> float | Setpoint:
        inputs = np.array(reading.v_pu), np.array(reading.p_kw)
        values = [float(curve(*inputs)) for curve in (self.curve, self.watt_curve) if curve]
        setpoint = follow(reading, values, self._epsilons)
        return setpoint if self.watt_curve else setpoint.q_kvar


def follow(reading: Reading, curve_values: Sequence[float], epsilons: Sequence[float]) -> Setpoint:
    """One DER's next setpoint, from its curves at that reading: of its q, and then of any cap."""
    limits = reading.q_min_kvar, reading.q_max_kvar
    q_kvar = step(reading.q_kvar, curve_values[0], epsilons[0], *limits, False)
    if len(curve_values) == 1:
        return Setpoint(q_kvar)
    now_kw = inf if reading.p_max_kw is None else reading.p_max_kw
    cap_kw = step(now_kw, curve_values[1], epsilons[1], 0.0, reading.p_kw, True)
    return Setpoint(q_kvar, None if cap_kw == inf else cap_kw)


def controllers_for(source: ControllerSource, der_ids: Sequence[str]) -> dict[str, Controller]:
    """The checked controllers of `source`, in the order of `der_ids`.

    A mapping gives its own objects, and may leave DERs out. A class or function is called once for
    each DER, with `der_id=` if it has that argument. A single controller is copied for each.
    """
    made: Mapping[str, Any]
    if isinstance(source, Mapping):
        _check_ids(source, der_ids)
        made = source
    elif _is_controller(source):
        made = {der_id: _copied(source) for der_id in der_ids}
    elif callable(source) and not isinstance(source, Curve):
        made = {der_id: _make(source, der_id) for der_id in der_ids}
    else:
        raise InputError(f"{_fault(source)} Give a Bundle, a Fleet, or {{DER id: controller}}.")
    for der_id, controller in made.items():
        if not _is_controller(controller):
            raise InputError(f"the controller of {der_id}: {_fault(controller)}")
    return {der_id: made[der_id] for der_id in der_ids if der_id in made}


def feeder_tuning(controllers: Controllers) -> Tuning:
    """The settings of regulators and capacitors that go with the controllers that have any."""
    tunings = {der_id: getattr(each, "feeder_tuning", None) for der_id, each in controllers.items()}
    tuned: dict[str, Tuning] = {der_id: tuning for der_id, tuning in tunings.items() if tuning}
    first = next(iter(tuned), "")
    if others := [der_id for der_id, tuning in tuned.items() if tuning != tuned[first]]:
        raise InputError(
            f"the controller of {listing(others)} goes with other settings of regulators and "
            f"capacitors than that of {first}. Take them from one bundle."
        )
    return tuned.get(first, {})


def ask(controller: Controller, reading: Reading, der_id: str, round_: int | None) -> Setpoint:
    """The controller's answer as numbers. An error of its own passes, with a note of the place."""
    try:
        answer = controller.step(reading)
    except Exception as error:
        error.add_note(f"In the controller of {der_id} in round {round_}, given {reading!r}")
        raise
    try:
        if isinstance(answer, tuple):
            q_kvar, p_max_kw = answer
            return Setpoint(float(q_kvar), None if p_max_kw is None else float(p_max_kw))
        return Setpoint(float(answer))
    except (TypeError, ValueError):
        raise InputError(
            f"the controller of {der_id} in round {round_}: step returned {answer!r:.80}, and "
            "must return one number, q in kvar, or a Setpoint(q_kvar, p_max_kw)."
        ) from None


def reset_all(controllers: Controllers) -> None:
    """Tell those that have a method `reset()` to forget their past."""
    for controller in controllers.values():
        if callable(reset := getattr(controller, "reset", None)):
            reset()


def fresh(source: Source) -> Source:
    """For one of several runs: a mapping's controllers are copied, so that each starts alike."""
    return cast(Source, _copied(dict(source))) if isinstance(source, Mapping) else source


def _copied(controller: Any) -> Any:
    try:
        return deepcopy(controller)
    except TypeError as error:
        raise InputError(
            f"each DER and each run needs a controller of its own, and this one cannot be copied "
            f"({error}). Give its class, or a function that makes one."
        ) from None


def _is_controller(thing: object) -> bool:
    return callable(getattr(thing, "step", None)) and not isinstance(thing, type)


def _fault(thing: object) -> str:
    if isinstance(thing, type) and hasattr(thing, "step"):
        return f"{thing.__name__} is a class. Give an object of it: {thing.__name__}()."
    if isinstance(thing, Curve):
        return "a curve needs a step size too: CurveController(curve, epsilon)."
    return f'an object of type "{type(thing).__name__}" is not a controller. {_NEEDS_STEP}'


def _check_ids(controllers: Mapping[str, Any], der_ids: Sequence[str]) -> None:
    if not controllers:
        raise InputError("no controller is given. For no control, give None.")
    known = set(der_ids)
    problems = [
        f'there is no DER "{name}".{suggestion(str(name), der_ids)} '
        f"The DERs are {listing(der_ids)}."
        for name in controllers
        if name not in known
    ]
    if problems:
        raise InputError(*problems)


def _make(maker: Callable[..., Controller], der_id: str) -> Controller:
    name = getattr(maker, "__name__", "the function")
    if isinstance(maker, type) and not hasattr(maker, "step"):
        raise InputError(f"the class {name} has no method step. {_NEEDS_STEP}")
    signature = inspect.signature(maker)
    arguments = {"der_id": der_id} if "der_id" in signature.parameters else {}
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise InputError(
            f"{name} must make a controller from no argument, or from der_id alone: {error}. "
            f"{_NEEDS_STEP}"
        ) from None
    return maker(**arguments)
