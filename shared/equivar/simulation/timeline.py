"""What a list of events adds up to at one round.

Random values depend only on the seed, the event's number and the round, never on what
was drawn before. So a run can be resumed or replayed from any round.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np
from numpy.typing import NDArray

from equivar.arrays import Flags, Vector
from equivar.plant.base import Scenarios
from equivar.study import events
from equivar.study.model import Study


@dataclass(frozen=True)
class Entry:
    number: int
    event: events.Event
    added_round: int

    def age(self, round_: int, position: int, rounds_per_step: int) -> int:
        """Rounds since its start; negative before. `position` counts rounds into the profile."""
        if self.event.step is None:
            return round_ - self.added_round - self.event.after_rounds
        return position - self.event.step * rounds_per_step - self.event.after_rounds


class Conditions:
    """The effect of the events that are active at a round, and how long it lasts unchanged."""

    def __init__(
        self,
        study: Study,
        entries: Iterable[Entry],
        round_: int,
        position: int,
        base: Scenarios,
        seed: int | None = None,
    ) -> None:
        self._seed = study.spec.seed if seed is None else seed
        self._study, self._round = study, round_
        count = len(study.ders)
        self.scenario = base
        self.active: set[int] = set()
        self.steady_rounds = inf
        """Rounds until an event starts, ends or changes its effect on the plant."""
        self.switches: dict[str, bool] = {}
        self.bias_pu = np.zeros(count)
        self.delay_rounds = np.zeros(count, dtype=np.int64)
        self.outage = np.zeros(count, dtype=bool)
        self.noises: list[tuple[int, Vector]] = []
        self.drops: list[tuple[int, Vector]] = []
        self.faulted = False
        started = []
        for entry in entries:
            age = entry.age(round_, position, study.rounds_per_step)
            if age < 0:
                self._lasts(-age)
            elif age < entry.event.length:
                self._lasts(entry.event.length - age)
                started.append((age, entry))
        for age, entry in sorted(started, key=lambda pair: -pair[0]):  # the latest switching wins
            self.active.add(entry.number)
            self._apply(entry, age)

    def errors_pu(self, round_: int) -> Vector:
        """[D] what each meter adds to the true voltage."""
        total = self.bias_pu
        for number, std_pu in self.noises:
            total = total + std_pu * self._random(number, round_).standard_normal(len(std_pu))
        return total

    def dropped(self, round_: int) -> Flags:
        lost = np.zeros(len(self.outage), dtype=bool)
        for number, probability in self.drops:
            lost |= self._random(number, round_).random(len(lost)) < probability
        return lost

    def _apply(self, entry: Entry, age: int) -> None:
        event, now, buses = entry.event, self.scenario, self._study.feeder.buses
        if isinstance(event, events.Load):
            extra_kva = 0 * now.load_kva if now.extra_kva is None else now.extra_kva.copy()
            added_kva = complex(event.p_kw, event.q_kvar) * self._strength(event, age)
            extra_kva[0, buses.index(event.bus)] += added_kva
            self.scenario = replace(now, extra_kva=extra_kva)
        elif isinstance(event, events.LoadNoise):
            draw, since = divmod(self._round, event.every_rounds)
            self._lasts(event.every_rounds - since)
            noise = event.std_share * self._random(entry.number, draw).standard_normal(len(buses))
            if event.bus is not None:
                noise *= np.arange(len(buses)) == buses.index(event.bus)
            self.scenario = replace(now, load_kva=now.load_kva * np.maximum(1 + noise, 0))
        elif isinstance(event, events.Cloud):
            shade = event.depth * self._strength(event, age) * self._chosen(event.der)
            self.scenario = replace(now, der_kw=now.der_kw * (1 - shade))
        elif isinstance(event, events.Source):
            scale = np.ones(1) if now.source_scale is None else now.source_scale
            factor = 1 + (event.scale - 1) * self._strength(event, age)
            self.scenario = replace(now, source_scale=scale * factor)
        elif isinstance(event, events.Switch):
            self.switches |= event.positions
        else:
            self._add_fault(entry.number, event)

    def _add_fault(self, number: int, fault: events.Fault) -> None:
        self.faulted, chosen = True, self._chosen(fault.der)
        if isinstance(fault, events.Meter):
            self.bias_pu += fault.bias_pu * chosen
            if fault.noise_pu:
                self.noises.append((number, np.where(chosen, fault.noise_pu, 0.0)))
        elif isinstance(fault, events.Delay):
            self.delay_rounds = np.maximum(self.delay_rounds, fault.rounds * chosen)
        elif isinstance(fault, events.Drop):
            self.drops.append((number, np.where(chosen, fault.probability, 0.0)))
        else:
            self.outage |= chosen

    def _strength(self, event: events.Ramped, age: int) -> float:
        ramp, left = max(event.ramp_rounds, 1), event.length - age
        strength = min(1.0, (age + 1) / ramp, left / ramp)
        self._lasts(1 if strength < 1 else left - ramp + 1)
        return strength

    def _chosen(self, der_id: str | None) -> Flags:
        return np.asarray((self._der_ids == der_id) | (der_id is None))

    @cached_property
    def _der_ids(self) -> NDArray[np.str_]:
        return np.array([der.id for der in self._study.ders])

    def _lasts(self, rounds: float) -> None:
        self.steady_rounds = min(self.steady_rounds, rounds)

    def _random(self, number: int, draw: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, number, draw])
