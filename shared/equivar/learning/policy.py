"""Between a DER's readings and setpoints, and a policy's observations and actions.

Both depend on the DER's own reading alone, so a policy runs unchanged as a controller.
"""

from collections.abc import Callable
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from equivar.arrays import Vector
from equivar.control.controller import Reading, Setpoint
from equivar.errors import InputError
from equivar.simulation.clock import ROUND

FEATURES = "v_pu", "p_kw", "q_kvar", "q_min_kvar", "q_max_kvar", "hour", "heard"
"""The entries of one DER's observation."""
CURTAIL_FEATURES = *FEATURES, "p_produced_kw", "p_max_kw"
"""The same in a study where any DER has `curtail`. The cap is cut to the available power."""
HIGHEST_PU = 2.0
"""An observation space needs bounds. Only a broken meter reads outside 0 to this."""


def hour_of(time: datetime) -> float:
    return time.hour + time.minute / 60 + (time.second + time.microsecond / 1e6) / 3600


def to_setpoint(action: Any, low_kvar: Any, high_kvar: Any) -> Any:
    """q for an action: that share of the larger limit, cut to the limits. So 0 is no control."""
    q_kvar = action * np.maximum(-low_kvar, high_kvar)
    return np.minimum(np.maximum(q_kvar, low_kvar), high_kvar)


def to_cap(action: Any, available_kw: Any) -> Any:
    """The cap for an action: none from 0 up, and from there down to 0 kW at −1."""
    return np.where(action >= 0, np.inf, np.maximum(1 + action, 0) * np.maximum(available_kw, 0))


def to_action(reading: Reading, q_kvar: float) -> float:
    """The action that sets `q_kvar`, for running a `step(reading)` controller in an environment."""
    largest_kvar = max(-reading.q_min_kvar, reading.q_max_kvar)
    return q_kvar / largest_kvar if largest_kvar > 0 else 0.0


def to_cap_action(reading: Reading, p_max_kw: float | None) -> float:
    """The action that sets that cap. One that would not bind becomes no cap."""
    if p_max_kw is None or p_max_kw >= reading.p_kw or reading.p_kw <= 0:
        return 0.0
    return p_max_kw / reading.p_kw - 1


def check_count(name: str, value: object, least: int = 1, most: float = np.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if not least <= value <= most:
        reach = f"at least {least}" if most == np.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be {reach}, not {value}.")


class PolicyController:
    """A policy for one DER as a controller, for `simulate`, `compare` and live agents.

    Args:
        policy: Maps an observation, laid out as `FEATURES`, to an action from −1 to 1.
        rounds_per_action: As it was trained with: in between, q is held. Rounds are counted on the
            readings' time, so a lost reading does not shift the later actions.
        curtail: Whether it was trained on a study with `curtail`. It then observes
            `CURTAIL_FEATURES`, and may give a second action, for the cap.

    Raises:
        InputError: From `step`, if a reading has no time or the policy gives too many actions.

    Examples:
        >>> from equivar import PolicyController, Reading
        >>> controller = PolicyController(lambda observation: (1 - observation[0]) / 0.05)
        >>> limits = {"q_min_kvar": -450, "q_max_kvar": 450}
        >>> reading = Reading(v_pu=1.02, p_kw=600, q_kvar=0, time="2025-06-21T12:00", **limits)
        >>> round(controller.step(reading))
        -180
    """

    def __init__(
        self,
        policy: Callable[[Vector], ArrayLike],
        rounds_per_action: int = 1,
        *,
        curtail: bool = False,
    ) -> None:
        check_count("rounds_per_action", rounds_per_action)
        self.policy, self.rounds_per_action, self.curtail = policy, rounds_per_action, curtail
        self._last: tuple[datetime, int] | None = None

    def reset(self) -> None:
        self._last = None

    def step(self, reading: Reading) -> float | Setpoint:
        if reading.time is None:
            raise InputError("a policy needs readings that carry the time.")
        if self._round(reading.time) % self.rounds_per_action:
            return Setpoint(reading.q_kvar, reading.p_max_kw) if self.curtail else reading.q_kvar
        v_pu, p_kw = min(max(reading.v_pu, 0.0), HIGHEST_PU), reading.p_kw
        limits = reading.q_min_kvar, reading.q_max_kvar
        observed = [v_pu, p_kw, reading.q_kvar, *limits, hour_of(reading.time), 1.0]
        if self.curtail:
            powers = reading.p_produced_kw, reading.p_max_kw
            observed += [p_kw if kw is None else min(kw, p_kw) for kw in powers]
        actions = np.asarray(self.policy(np.array(observed)), dtype=float).ravel()
        if len(actions) == 1:
            return float(to_setpoint(actions[0], *limits))
        if len(actions) != 2 or not self.curtail:
            raise InputError(
                f"the policy gave {len(actions)} actions for one DER. It must give one for q, and "
                "may give one for the cap if its PolicyController has curtail=True."
            )
        return Setpoint(float(to_setpoint(actions[0], *limits)), float(to_cap(actions[1], p_kw)))

    def _round(self, time: datetime) -> int:
        """Since the first reading's minute. Where time stands or goes back, one round passed."""
        number = (time - time.replace(second=0, microsecond=0)) // ROUND
        if self._last:
            number = self._last[1] + max((time - self._last[0]) // ROUND, 1)
        self._last = time, number
        return number
