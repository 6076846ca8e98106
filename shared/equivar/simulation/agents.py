"""The agents' side of a round, in this process: what they read, and what they answer."""

from collections.abc import Sequence
from math import isfinite, isnan
from typing import Any, Protocol

import numpy as np

from equivar.arrays import Vector
from equivar.control.channels import Channels
from equivar.control.controller import (
    ControllerSource,
    Reading,
    ask,
    controllers_for,
    feeder_tuning,
    reset_all,
)
from equivar.control.der import Der
from equivar.control.fleet import Fleet
from equivar.control.rule import step_each
from equivar.errors import listing
from equivar.simulation.running_plant import ROUNDING_KVAR, RunningPlant, cap_fault
from equivar.simulation.world import World

_SLOWEST_EPSILON = 0.01
"""Taken for a controller whose step size is unknown, so that a creep is not taken for rest."""
_NO_ANSWER = np.nan, np.inf


class Agents(Protocol):
    """Whatever answers for all the DERs in the plain loop."""

    def answers(self, world: Any) -> tuple[Vector, Vector | None]:
        """This round's setpoints [D], within the limits or NaN for no answer, and any caps."""

    def epsilons(self, channels: Channels) -> Vector | None:
        """[K] the step sizes by which a move tells how much is left. None if they never rest."""


def followed(
    world: RunningPlant, channels: Channels, curve_values: Vector, epsilons: Vector | float
) -> tuple[Vector, Vector]:
    """Each DER's next q and cap, from its curves' values [K]. With no such curve it has no cap."""
    available_kw = world.scenario.der_kw[0]
    now = channels.join(world.q_kvar, world.p_max_kw)
    (low,), (high,) = channels.rule_limits(world.scenario.der_kw, world.scenario.own_kvar)
    moved = step_each(now, curve_values, epsilons, low, high, channels.is_cap)
    return channels.split(np.full_like(available_kw, np.inf), moved)


def answers(world: RunningPlant, fleet: Fleet) -> Vector:
    """[D] the q that the fleet's agents would answer in this round; NaN where they hear nothing."""
    return CurveAgents(fleet).answers(world)[0]


def readings(world: World) -> dict[str, Reading]:
    """What the grid would send in this round, by DER id. One that hears nothing is left out."""
    columns = world.measure(), world.scenario.der_kw[0], world.q_kvar
    values = (column.tolist() for column in (*columns, world.low_kvar, world.high_kvar))
    time = world.time
    found = {
        der.id: Reading(v_pu=v, p_kw=p, q_kvar=q, q_min_kvar=low, q_max_kvar=high, time=time)
        for der, v, p, q, low, high in zip(world.ders, *values, strict=True)
        if not isnan(v)
    }
    for n, powers in power_readings(world).items():
        if reading := found.get(world.ders[n].id):
            reading.p_produced_kw = powers["p_produced_kw"]
            reading.p_max_kw = powers.get("p_max_kw")
    return found


def power_readings(world: RunningPlant) -> dict[int, dict[str, float]]:
    """What a `Reading` adds for each DER that can produce less than is available, by its place."""
    if not world.moves_power:
        return {}
    produced_kw, caps_kw = world.produced.der_kw[0].tolist(), world.p_max_kw.tolist()
    found = {}
    for n in np.flatnonzero(world.ratings.moves_power).tolist():
        found[n] = {"p_produced_kw": produced_kw[n]}
        if caps_kw[n] < np.inf:
            found[n]["p_max_kw"] = caps_kw[n]
    return found


class CurveAgents:
    def __init__(self, fleet: Fleet) -> None:
        self.fleet, self.tuning = fleet, fleet.tuning

    def answers(self, world: RunningPlant) -> tuple[Vector, Vector]:
        fleet, v_pu = self.fleet, world.measure()
        values = fleet.curve_values(v_pu, world.scenario.der_kw[0])
        values[np.isnan(v_pu)[fleet.channels.readers]] = np.nan  # even a level curve is silent
        return followed(world, fleet.channels, values, fleet.epsilons)

    def epsilons(self, channels: Channels) -> Vector:
        return self.fleet.epsilons_on(channels)


class OwnAgents:
    """A user's controllers, under the grid's rule: a refused setpoint counts as no answer."""

    def __init__(self, source: ControllerSource, ders: Sequence[Der]) -> None:
        self._places = {der.id: n for n, der in enumerate(ders)}
        self._controllers = controllers_for(source, list(self._places))
        self.tuning = feeder_tuning(self._controllers)
        reset_all(self._controllers)
        self._first_refusals: dict[str, str] = {}

    def answers(self, world: World) -> tuple[Vector, Vector | None]:
        found = [_NO_ANSWER] * len(self._places)
        for der_id, reading in readings(world).items():
            if der_id in self._controllers:
                found[self._places[der_id]] = self._answer(world, der_id, reading)
        setpoints_kvar, p_max_kw = np.array(found).T.copy()
        return setpoints_kvar, p_max_kw

    def epsilons(self, channels: Channels) -> Vector | None:
        if all(getattr(each, "memoryless", False) is True for each in self._controllers.values()):
            return np.full(len(channels), _SLOWEST_EPSILON)
        return None

    def notes(self) -> list[str]:
        """What a run of these controllers must say of itself."""
        found = [
            f"Uncertified: no stability certificate covers the control of "
            f"{listing(self._controllers)}."
        ]
        if absent := [der_id for der_id in self._places if der_id not in self._controllers]:
            found.append(
                f"No controller was given for {listing(absent)}, so q there goes to the fallback "
                "(0 unless the study sets one), as with no agent."
            )
        if self._first_refusals:
            found.append(
                f"Setpoints of {listing(self._first_refusals)} were refused, and count as no "
                f"answer. The first: {next(iter(self._first_refusals.values()))}."
            )
        return found

    def _answer(self, world: World, der_id: str, reading: Reading) -> tuple[float, float]:
        low, high = reading.q_min_kvar, reading.q_max_kvar  # before the controller can edit them
        q_kvar, cap_kw = ask(self._controllers[der_id], reading, der_id, world.round)
        cap_kw = np.inf if cap_kw is None else cap_kw
        fault = cap_fault(world.ders[self._places[der_id]], cap_kw)
        if not low - ROUNDING_KVAR <= q_kvar <= high + ROUNDING_KVAR:
            cause = f"outside {low:.12g} to {high:.12g}" if isfinite(q_kvar) else "not finite"
            fault = f"{q_kvar:.12g} kvar is {cause}"
        if not fault:
            return min(max(q_kvar, low), high), cap_kw
        place = f"{der_id} at step {world.step}, round {world.round}"
        self._first_refusals.setdefault(der_id, f"{place}: {fault}")
        return _NO_ANSWER


def agents_for(control: Fleet | ControllerSource, ders: Sequence[Der]) -> CurveAgents | OwnAgents:
    """The agents of a fleet of curves or of any controllers, matched to `ders` by id.

    Their `tuning` is for the caller to make on the feeder.
    """
    if isinstance(control, Fleet):
        return CurveAgents(control.matched(ders))
    return OwnAgents(control, ders)
