"""A plant under a run of scenarios, one round at a time, with no events, clock or network.

`solved` always belongs to `q_kvar` and to `produced`, which is `scenario` with the DERs' active
power as `p_max_kw` and their priority leave it. In a round the DERs read `measure()`, and `advance`
applies their answers. The same calls in the same order give the same trajectory.

Each round runs the controls' timers down. One that runs out acts before the next round's reading.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from equivar.arrays import Vector
from equivar.control.channels import Channels
from equivar.control.der import Der, Ratings
from equivar.errors import InputError
from equivar.plant.base import Plant, Scenarios, Solutions, Switchgear
from equivar.plant.timers import rounds_to_act
from equivar.profiles.schedule import Schedule

ROUNDING_KVAR = 1e-6
"""A setpoint this little beyond a limit was rounded on its way, and is cut to the limit."""
ENDLESS_ROUNDS = 2**62
"""A step that never ends, and whose length still fits an int64."""
_AN_INSTANT = np.zeros(1)


def checked_setpoints(q_kvar: Vector, ders: Sequence[Der], low: Vector, high: Vector) -> Vector:
    """A copy of the setpoints [D], or an `InputError` if one is beyond its limits. NaN passes."""
    q_kvar = np.asarray(q_kvar, dtype=float)
    if q_kvar.shape != low.shape:
        raise InputError(
            f"give one setpoint for each of the {len(ders)} DERs, not the shape {q_kvar.shape}."
        )
    within: Vector = np.minimum(np.maximum(q_kvar, low), high)
    beyond = np.abs(q_kvar - within) > ROUNDING_KVAR
    if beyond.any():
        raise InputError(
            *(
                f"{ders[n].id} cannot be set to {q_kvar[n]:.12g} kvar: at its present active "
                f"power its limits are {low[n]:.12g} to {high[n]:.12g}."
                for n in np.flatnonzero(beyond).tolist()
            )
        )
    return within


def cap_fault(der: Der, p_max_kw: float) -> str | None:
    """Why a DER cannot take that cap on its active power, if it cannot. Infinity is no cap."""
    if p_max_kw == np.inf:
        return None
    if not der.curtail:
        return "a cap on p needs curtail = true in the study"
    return None if p_max_kw >= 0 else f"a cap on p must be 0 kW or more, not {p_max_kw:.12g}"


def checked_caps(p_max_kw: Vector, ders: Sequence[Der]) -> Vector:
    """A copy of the caps [D], or an `InputError`."""
    p_max_kw = np.array(p_max_kw, dtype=float)
    if p_max_kw.shape != (len(ders),):
        raise InputError(
            f"give one cap for each of the {len(ders)} DERs, not the shape {p_max_kw.shape}."
        )
    faults = ((der, cap_fault(der, kw)) for der, kw in zip(ders, p_max_kw.tolist(), strict=True))
    if problems := [f"{der.id}: {fault}." for der, fault in faults if fault]:
        raise InputError(*problems)
    return p_max_kw


class Sample(NamedTuple):
    """What a round led to, before the profile and the events moved on."""

    step: int
    q_kvar: Vector
    solved: Solutions


class Setting(NamedTuple):
    """What a `Sample` was solved under."""

    plant: Plant
    switchgear: Switchgear
    scenario: Scenarios
    produced: Scenarios
    p_max_kw: Vector


class RunningPlant:
    """After its last step the profile starts again. While `hold`, it stands still."""

    def __init__(
        self,
        plant: Plant,
        profile: Schedule | Scenarios,
        ders: Sequence[Der],
        rounds_per_step: int,
        q_kvar: Vector,
        *,
        round_: int = 0,
        position: int = 0,
        hold: bool = False,
        controls_have_acted: bool = False,
        p_max_kw: Vector | None = None,
    ) -> None:
        self.ders = ders
        self.plant, self.ratings, self.q_kvar = plant, Ratings.of(ders), q_kvar
        self.channels = Channels.capping(self.ratings)
        self.moves_power = bool(self.ratings.moves_power.any())
        self._uncapped = np.full(len(ders), np.inf)
        self.p_max_kw = self._uncapped if p_max_kw is None else p_max_kw
        """[D] the cap on each DER's active power; infinite where there is none."""
        self.round, self.position, self.hold = round_, position, hold
        self.rounds_per_step, self._profile = rounds_per_step, profile
        self.acted_round = -1
        """The last round that began with a control's timer running out."""
        if controls_have_acted:  # one that hunts would move again, and so leave its record
            self._take_up()
            self._produce()
            held = replace(self.produced, taps=self.plant.switchgear.positions[None])
            self.solved = self.plant.solve(held, self.q_kvar[None])
        else:
            self._refresh()
        self.sampled = self._setting()
        """As of the last `Sample`."""

    @property
    def step(self) -> int:
        return self.position // self.rounds_per_step

    def setpoints(self) -> Vector:
        """[K] where each of its `channels` stands. A cap above the available power is at that."""
        return self.setpoints_of(self.q_kvar, self)

    def setpoints_of(self, q_kvar: Vector, setting: "Setting | RunningPlant") -> Vector:
        """The same for a `Sample`, from its q and what it was solved under."""
        if len(self.channels) == len(q_kvar):
            return q_kvar
        return self.channels.join(q_kvar, np.minimum(setting.p_max_kw, setting.scenario.der_kw[0]))

    def measure(self) -> Vector:
        """[D] the voltages that reach the agents in this round; NaN where none does."""
        v_pu: Vector = self.solved.der_v_pu[0]
        return v_pu

    def advance(self, setpoints_kvar: Vector, p_max_kw: Vector | None = None) -> Sample:
        """End the round with setpoints [D]. In a `World`, NaN stands for no answer.

        One outside `low_kvar` to `high_kvar` raises an `InputError`, and nothing changes. While
        the power flow is diverged there was nothing to read, so q stays where it is.

        `p_max_kw` [D] caps the active power of DERs with `curtail`. Infinity, or None for all,
        lifts a cap.
        """
        q_kvar = checked_setpoints(setpoints_kvar, self.ders, self.low_kvar, self.high_kvar)
        return self.apply(q_kvar, None if p_max_kw is None else checked_caps(p_max_kw, self.ders))

    def apply(self, setpoints_kvar: Vector, p_max_kw: Vector | None = None) -> Sample:
        """As `advance`, for a caller that has itself kept the setpoints within the limits."""
        if self.solved.converged[0]:
            self.q_kvar = setpoints_kvar
            self.p_max_kw = self._uncapped if p_max_kw is None else p_max_kw
            self._solve()
        return self._move_on(1)

    def skip(self, most: int) -> Sample:
        """Pass up to `most` rounds in which no q moves, up to new conditions or the next timer."""
        return self._move_on(self._skippable(most))

    def stays_still(self, resting: int) -> bool:
        """Whether a fleet that has not moved for `resting` rounds will not move in the next."""
        return resting > 0

    def _skippable(self, most: int) -> int:
        return int(min(most, self._steady_rounds, rounds_to_act(self.plant.switchgear.timers_s)))

    def _move_on(self, rounds: int) -> Sample:
        sample = Sample(self.step, self.q_kvar, self.solved)
        self.sampled = self._setting()
        self.round += rounds
        if not self.hold:
            self.position += rounds
        self._steady_rounds -= rounds
        if (gear := self.plant.switchgear).names:
            self.plant.switchgear = gear.after(rounds)
            if rounds_to_act(gear.timers_s) <= rounds:
                self.acted_round = self.round
        if self._steady_rounds <= 0:
            self.position %= len(self._profile) * self.rounds_per_step
            self._refresh()
        elif self.acted_round == self.round:
            self._solve()
        return sample

    def _setting(self) -> Setting:
        plant = self.plant
        return Setting(plant, plant.switchgear, self.scenario, self.produced, self.p_max_kw)

    def _refresh(self) -> None:
        self._take_up()
        self._solve()

    def _take_up(self) -> None:
        """Take up the conditions as they now stand, and cut q to the limits."""
        self.scenario, steady_rounds = self._present()
        if self.plant.switchgear.names:  # time passes between its power flows, not in them
            self.scenario = replace(self.scenario, lasts_s=_AN_INSTANT)
        self.changed_round = self.round
        step_left = self.rounds_per_step - self.position % self.rounds_per_step
        self._steady_rounds: float = min(steady_rounds, step_left)
        low, high = self.ratings.limits(self.scenario.der_kw, self.scenario.own_kvar)
        self.low_kvar, self.high_kvar = low[0], high[0]
        self.q_kvar = np.minimum(np.maximum(self.q_kvar, self.low_kvar), self.high_kvar)

    def _present(self) -> tuple[Scenarios, float]:
        """The scenario of this round, and the most rounds for which it holds."""
        return self._profile[self.step : self.step + 1], np.inf

    def _solve(self) -> None:
        self._produce()
        self.solved = self.plant.solve(self.produced, self.q_kvar[None])

    def _produce(self) -> None:
        self.produced = self.scenario
        if self.moves_power:
            der_kw = self.ratings.produced_kw(self.scenario.der_kw, self.q_kvar, self.p_max_kw)
            self.produced = replace(self.scenario, der_kw=der_kw)
