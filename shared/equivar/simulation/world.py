"""A study's feeder under its profile, events and faults, one round at a time."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from math import isnan

import numpy as np

from equivar.arrays import Flags, Indices, Vector
from equivar.control.panel import Tuning
from equivar.errors import InputError, suggestion
from equivar.plant.base import Scenarios
from equivar.simulation.clock import ROUND, When, find_position, step_start
from equivar.simulation.running_plant import RunningPlant, Sample, checked_setpoints
from equivar.simulation.snapshot import (
    ControlState,
    Snapshot,
    beginning,
    control_states,
    with_states,
)
from equivar.simulation.timeline import Conditions, Entry
from equivar.simulation.topology import Topology
from equivar.study.event_check import check_der, check_event
from equivar.study.events import MAX_DELAY_ROUNDS, MAX_EVENTS, Event, Switch
from equivar.study.model import Study


class World(RunningPlant):
    """Adds events, faults, switching, new settings and silent agents to a `RunningPlant`."""

    silent_rounds: Indices
    entries: dict[int, Entry]
    _past_pu: deque[Vector]

    def __init__(self, study: Study, start: Snapshot | None = None) -> None:
        self.study = study
        start = start or beginning(len(study.ders), study.spec.event)
        self._unswitched = Topology.of(self.study, {}, start.tuning)
        self._settled_gear = self._unswitched.plant.switchgear
        self._none_silent = np.zeros(len(study.ders), dtype=np.int64)
        self._base = -1, study.run[0:1]
        self._step_start = 0, step_start(study, 0)
        fallback = study.spec.emulation.fallback_kvar
        self._fallback_kvar = np.array(
            [
                fallback.get(d.id, 0.0) if isinstance(fallback, dict) else fallback
                for d in study.ders
            ]
        )
        self._begin(start)

    @property
    def seed(self) -> int:
        """Of the random events and faults."""
        return self.study.spec.seed if self._seed is None else self._seed

    @property
    def time(self) -> datetime:
        """The profile's local time at this round."""
        step, rounds = divmod(self.position, self.rounds_per_step)
        if self._step_start[0] != step:
            self._step_start = step, step_start(self.study, step)
        return self._step_start[1] + ROUND * rounds

    def restore(self, start: Snapshot) -> None:
        """Become what `World(study, start)` would be."""
        home = self._unswitched
        # An engine remembers its last solution.
        if not home.plant.is_compiled or home.tuning != start.tuning:
            self._unswitched = Topology.of(self.study, {}, start.tuning)
        self._begin(start)

    def reset(
        self,
        *,
        step: int | None = None,
        time: When | None = None,
        hold: bool = False,
        seed: int | None = None,
        q_kvar: Mapping[str, float] | None = None,
        events: Sequence[Event] | None = None,
        taps: Mapping[str, float] | None = None,
    ) -> None:
        """Start again at round 0, as if nothing had happened. An `InputError` changes nothing.

        What is left out is as in a new `World`: step 0, the study's seed and events, q at 0, and
        live controls starting from where the model settles. They keep the settings in force.
        """
        study = self.study
        if seed is not None and seed < 0:
            raise InputError(f"a seed cannot be negative (found {seed}).")
        if events and len(events) > MAX_EVENTS:
            raise InputError(f"the limit is {MAX_EVENTS} events and perturbations.")
        for event in events or ():
            check_event(event, study.feeder, study.ders, len(study.run))
        start = beginning(len(study.ders), study.spec.event if events is None else events)
        start.position = find_position(study, step, time) or 0
        start.hold, start.seed, start.tuning = hold, seed, self.topology.tuning
        if q_kvar:
            start.q_kvar = self._first_setpoints(q_kvar, start)
        if taps:
            start.controls = self._first_controls(taps)
        self.restore(start)
        if taps:
            self._solve()

    def measure(self) -> Vector:
        v_pu, faults = super().measure(), self.conditions
        if not faults.faulted or not self.solved.converged[0]:
            return v_pu
        v_pu = v_pu.copy()
        for n in np.flatnonzero(faults.delay_rounds) if self._past_pu else ():
            v_pu[n] = self._past_pu[-min(faults.delay_rounds[n], len(self._past_pu))][n]
        v_pu += faults.errors_pu(self.round)
        v_pu[faults.outage | faults.dropped(self.round)] = np.nan
        return v_pu

    def apply(self, setpoints_kvar: Vector, p_max_kw: Vector | None = None) -> Sample:
        self._past_pu.append(self.solved.der_v_pu[0])
        if self.solved.converged[0]:
            if isnan(sum(setpoints_kvar.tolist())):  # the agents wait for this, and NumPy is slower
                silent = np.isnan(setpoints_kvar)
                self.silent_rounds = (self.silent_rounds + 1) * silent
                setpoints_kvar, p_max_kw = self._fall_back(setpoints_kvar, p_max_kw, silent)
            else:
                self.silent_rounds = self._none_silent
        return super().apply(setpoints_kvar, p_max_kw)

    def skip(self, most: int) -> Sample:
        count = self._skippable(most)
        self._past_pu.extend([self.solved.der_v_pu[0]] * min(count, MAX_DELAY_ROUNDS))
        if self.solved.converged[0]:
            self.silent_rounds = self.silent_rounds + count * (self.silent_rounds > 0)
        return super().skip(count)

    def stays_still(self, resting: int) -> bool:
        faults, spec, silent = self.conditions, self.study.spec.emulation, self.silent_rounds
        if not resting or faults.noises or faults.drops:
            return False
        falling_back = (silent > 0) & (silent <= spec.hold_rounds + spec.ramp_rounds)
        return resting > faults.delay_rounds.max() and not falling_back.any()

    def add(self, event: Event) -> Entry:
        """Schedule an event. An `InputError` leaves everything as it was."""
        if len(self.entries) >= MAX_EVENTS:
            raise InputError(f"the limit is {MAX_EVENTS} events and perturbations. Delete some.")
        check_event(event, self.study.feeder, self.study.ders, len(self.study.run))
        if isinstance(event, Switch):
            self.study.feeder.switched(self.topology.switches | event.positions)
        self._last_number += 1
        entry = Entry(self._last_number, event, self.round)
        self.entries[entry.number] = entry
        self._refresh()
        return entry

    def remove(self, number: int) -> None:
        rest = {n: entry for n, entry in self.entries.items() if n != number}
        if isinstance(self.entries[number].event, Switch) and not self.blocked_switching:
            self.study.feeder.switched(self._conditions(rest).switches)
        self.entries = rest
        self._refresh()

    def set_clock(self, step: int | None, hold: bool, *, time: When | None = None) -> None:
        """Seek to the start of `step`, or to `time`, if given. While `hold`, time stands still."""
        position = find_position(self.study, step, time, self.position)
        if position is not None:
            self.position = position
        if position is not None or hold != self.hold:
            self.hold = hold
            self._refresh()

    def retune(self, tuning: Tuning) -> None:
        """Give regulators and capacitors the study's settings, and those on top, from this round.

        Taps, counts and running timers stay as they are. An `InputError` changes nothing.
        """
        if tuning != self.topology.tuning:
            self._move_to(self.topology.retuned(self.study, tuning))
            self._refresh()

    def snapshot(self, *, with_past: bool = True) -> Snapshot:
        return Snapshot.model_construct(
            round=self.round,
            position=self.position,
            hold=self.hold,
            q_kvar=self.q_kvar.tolist(),
            silent_rounds=self.silent_rounds.tolist(),
            entries=list(self.entries.values()),
            last_number=self._last_number,
            switches=self.topology.switches,
            past_pu=[v_pu.tolist() for v_pu in self._past_pu] if with_past else [],
            controls=control_states(self.plant.switchgear),
            seed=self._seed,
            p_max_kw=self.caps_by_id() if self.moves_power else {},
            tuning=self.topology.tuning,
        )

    def caps_by_id(self) -> dict[str, float]:
        """The cap in kW of each DER that has one."""
        caps = zip(self.ders, self.p_max_kw.tolist(), strict=True)
        return {der.id: kw for der, kw in caps if kw < np.inf}

    def _begin(self, start: Snapshot) -> None:
        study = self.study
        if not len(start.q_kvar) == len(start.silent_rounds) == len(study.ders):
            raise InputError(f"the snapshot is not of this study's {len(study.ders)} DERs.")
        self.topology = self._unswitched
        if start.switches:
            self.topology = Topology.of(study, start.switches, start.tuning)
        self.topology.plant.switchgear = with_states(self._settled_gear, start.controls)
        self.silent_rounds = np.array(start.silent_rounds)
        """[D] rounds in a row without a setpoint."""
        self.entries = {entry.number: entry for entry in start.entries}
        self.blocked_switching: str | None = None
        """Why the lines are not as the active events want them."""
        self._last_number, self._seed = start.last_number, start.seed
        self._past_pu = deque(map(np.array, start.past_pu), maxlen=MAX_DELAY_ROUNDS)
        super().__init__(
            self.topology.plant,
            study.run,
            study.ders,
            study.rounds_per_step,
            np.array(start.q_kvar),
            round_=start.round,
            position=start.position,
            hold=start.hold,
            controls_have_acted=bool(start.controls),
            p_max_kw=np.array([start.p_max_kw.get(der.id, np.inf) for der in study.ders]),
        )

    def _first_setpoints(self, q_kvar: Mapping[str, float], start: Snapshot) -> list[float]:
        study, step = self.study, start.position // self.rounds_per_step
        for der in q_kvar:
            check_der(der, study.ders)
        base = study.run[step : step + 1]
        first = Conditions(study, start.entries, 0, start.position, base, start.seed)
        (low,), (high,) = self.ratings.limits(first.scenario.der_kw, first.scenario.own_kvar)
        idle = np.clip(0.0, low, high)
        wanted = [q_kvar.get(der.id, own) for der, own in zip(study.ders, idle, strict=True)]
        if np.isnan(wanted).any():
            raise InputError("a first q must be a number, not NaN.")
        return list(map(float, checked_setpoints(np.array(wanted), study.ders, low, high)))

    def _first_controls(self, taps: Mapping[str, float]) -> dict[str, ControlState]:
        states = control_states(self._settled_gear)
        for name, position in taps.items():
            if name not in states:
                hint = suggestion(name, states)
                raise InputError(f'the feeder has no live regulator or capacitor "{name}".{hint}')
            states[name].position = position
        wanted = np.array([[state.position for state in states.values()]], dtype=float)
        held = replace(self.study.run[0:1], taps=np.nan_to_num(wanted))
        reached = self.study.plant().solve(held, 0 * held.der_kw).taps
        assert reached is not None
        for name, asked, nearest in zip(states, wanted[0], reached[0].round(), strict=True):
            if name in taps and asked != nearest:
                raise InputError(f"{name} has no position {asked:g}. The nearest is {nearest:g}.")
        return states

    def _fall_back(
        self, setpoints_kvar: Vector, p_max_kw: Vector | None, silent: Flags
    ) -> tuple[Vector, Vector | None]:
        """Hold each silent DER, then take its q to the fallback and lift its cap, both evenly."""
        spec = self.study.spec.emulation
        left = np.maximum(spec.hold_rounds + spec.ramp_rounds - self.silent_rounds, 0)
        ramping = self.silent_rounds > spec.hold_rounds
        target = np.minimum(np.maximum(self._fallback_kvar, self.low_kvar), self.high_kvar)
        ramped = target + (self.q_kvar - target) * left / (left + 1)
        setpoints_kvar = np.where(silent, np.where(ramping, ramped, self.q_kvar), setpoints_kvar)
        if not self.moves_power:
            return setpoints_kvar, None
        available_kw = self.scenario.der_kw[0]
        capped_kw = np.maximum(available_kw - self.p_max_kw, 0.0) * left / (left + 1)
        lifted = np.where(capped_kw > 0, available_kw - capped_kw, np.inf)
        answered = np.inf if p_max_kw is None else p_max_kw
        return setpoints_kvar, np.where(silent, np.where(ramping, lifted, self.p_max_kw), answered)

    def _present(self) -> tuple[Scenarios, float]:
        self.entries = {
            number: entry
            for number, entry in self.entries.items()
            if entry.event.step is not None or entry.age(self.round, 0, 0) < entry.event.length
        }
        self.conditions = self._conditions(self.entries)
        self.blocked_switching = None
        if self.conditions.switches != self.topology.switches:
            try:
                self._move_to(
                    Topology.of(self.study, self.conditions.switches, self.topology.tuning)
                )
            except InputError as error:
                self.blocked_switching = f"The lines stay as they were, because {error}"
        return self.conditions.scenario, self.conditions.steady_rounds

    def _conditions(self, entries: dict[int, Entry]) -> Conditions:
        if self._base[0] != (step := self.step):
            self._base = step, self.study.run[step : step + 1]
        base = self._base[1]
        return Conditions(self.study, entries.values(), self.round, self.position, base, self._seed)

    def _move_to(self, topology: Topology) -> None:
        """Each control goes on from where it stands."""
        controls = control_states(self.plant.switchgear)
        self.topology, self.plant = topology, topology.plant
        self.plant.switchgear = with_states(self.plant.switchgear, controls)
