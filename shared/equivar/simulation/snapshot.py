"""The state of a `World`, as data."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, isinf

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from equivar.control.panel import Tuning
from equivar.plant.base import Switchgear
from equivar.plant.timers import DEAD, MOVE, TURN
from equivar.simulation.timeline import Entry
from equivar.study.events import Event


class ControlState(BaseModel):
    """One regulator or capacitor control, as in `Switchgear`."""

    position: float
    is_reversed: bool
    operations: int
    hunts: int
    moves_in_s: float = Field(default=inf, exclude_if=isinf)
    turns_in_s: float = Field(default=inf, exclude_if=isinf)
    dead_for_s: float = Field(default=0.0, exclude_if=lambda seconds: not seconds)


class Snapshot(BaseModel):
    """All that a `World` needs to go on from a round, apart from its study."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    round: int
    position: int
    hold: bool
    q_kvar: list[float]
    silent_rounds: list[int]
    entries: list[Entry]
    last_number: int
    switches: dict[str, bool]
    past_pu: list[list[float]]
    controls: dict[str, ControlState] = {}
    """The live ones. Any that is left out starts where the model settles."""
    seed: int | None = None
    """Of the random events, if it is not the study's."""
    p_max_kw: dict[str, float] = Field(default={}, exclude_if=lambda caps: not caps)
    """By DER id, for those that have a cap."""
    tuning: Tuning = Field(default={}, exclude_if=lambda tuning: not tuning)
    """The settings of regulators and capacitors that are made on top of the study's."""


def beginning(ders: int, events: Sequence[Event]) -> Snapshot:
    return Snapshot(
        round=0,
        position=0,
        hold=False,
        q_kvar=[0.0] * ders,
        silent_rounds=[0] * ders,
        entries=[Entry(number, event, 0) for number, event in enumerate(events, 1)],
        last_number=len(events),
        switches={},
        past_pu=[],
    )


def control_states(gear: Switchgear) -> dict[str, ControlState]:
    return {
        name: ControlState(
            position=float(gear.positions[n]),
            is_reversed=bool(gear.is_reversed[n]),
            operations=int(gear.operations[n]),
            hunts=int(gear.hunts[n]),
            moves_in_s=float(gear.timers_s[MOVE, n]),
            turns_in_s=float(gear.timers_s[TURN, n]),
            dead_for_s=float(gear.timers_s[DEAD, n]),
        )
        for n, name in enumerate(gear.names)
    }


def with_states(gear: Switchgear, saved: dict[str, ControlState]) -> Switchgear:
    states = [saved.get(name, own) for name, own in control_states(gear).items()]
    return replace(
        gear,
        positions=np.array([state.position for state in states], dtype=float),
        is_reversed=np.array([state.is_reversed for state in states], dtype=bool),
        operations=np.array([state.operations for state in states], dtype=np.int64),
        hunts=np.array([state.hunts for state in states], dtype=np.int64),
        timers_s=np.array([(s.moves_in_s, s.turns_in_s, s.dead_for_s) for s in states]).T,
    )
