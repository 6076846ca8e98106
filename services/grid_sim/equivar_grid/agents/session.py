"""One agent process as the grid sees it, and the round that it is asked to answer."""

import asyncio
import secrets
from dataclasses import dataclass, field
from math import inf, isfinite, nan
from time import monotonic
from typing import Any

import numpy as np
from pydantic_core import to_json

from equivar.arrays import Vector
from equivar.control.der import Der
from equivar.simulation.running_plant import ROUNDING_KVAR, cap_fault
from equivar.wire.agent import DEAD_AFTER_S, Join, Reason, Rejection, Transport
from equivar.wire.grid import Status
from equivar_grid.runs.format import Outcome

_FIRST_WORD_S = 1.0


@dataclass(eq=False)
class Round:
    """Lists have one entry for each DER."""

    number: int
    deadline_s: float
    v_pu: list[float]
    p_kw: list[float]
    q_kvar: list[float]
    low_kvar: list[float]
    high_kvar: list[float]
    setpoints_kvar: list[float]
    outcomes: list[int]
    awaited: set["Session"] = field(default_factory=set)
    done: asyncio.Future[None] = field(default_factory=asyncio.Future)
    time: str | None = None
    episode: int | None = None
    powers: dict[int, dict[str, float]] = field(default_factory=dict)
    """The further keys of the readings of DERs that can produce less than is available."""
    caps_kw: dict[int, float] = field(default_factory=dict)
    """Those that were answered."""

    def p_max_kw(self) -> Vector | None:
        """[D] the answered caps, as `World.advance` takes them."""
        if not self.caps_kw:
            return None
        return np.array([self.caps_kw.get(n, inf) for n in range(len(self.outcomes))])

    def release(self, session: "Session") -> None:
        self.awaited.discard(session)
        if not self.awaited:
            self.end()

    def end(self) -> None:
        if not self.done.done():
            self.done.set_result(None)

    def take(self, n: int, q_kvar: float | None, outcome: Outcome) -> tuple[Reason, str] | None:
        """Accept DER n's setpoint, or say why not."""
        if self.outcomes[n] == Outcome.FAULT:
            return "not_asked", "the DER was sent no measurement"
        if self.outcomes[n] < Outcome.MISSED:
            return "duplicate", "the DER has already been set"
        self.outcomes[n] = Outcome.REJECTED
        low, high = self.low_kvar[n], self.high_kvar[n]
        if q_kvar is None or not isfinite(q_kvar):
            return "non_finite", "it is not a finite number"
        if not low - ROUNDING_KVAR <= q_kvar <= high + ROUNDING_KVAR:
            return "out_of_range", f"{q_kvar:.12g} kvar is outside {low:.12g} to {high:.12g}"
        self.setpoints_kvar[n], self.outcomes[n] = min(max(q_kvar, low), high), outcome
        return None

    def take_capped(
        self, n: int, der: Der, q_kvar: float | None, p_max_kw: float, outcome: Outcome
    ) -> tuple[Reason, str] | None:
        """As `take`, with a cap. Both are accepted, or neither."""
        if refusal := self.take(n, q_kvar, outcome):
            return refusal
        if fault := cap_fault(der, p_max_kw):
            self.setpoints_kvar[n], self.outcomes[n] = nan, Outcome.REJECTED
            return "out_of_range" if isfinite(p_max_kw) else "non_finite", fault
        self.caps_kw[n] = p_max_kw
        return None


class Session:
    """The grid sends one message and awaits its answer, so nothing piles up at a frozen agent."""

    def __init__(self, join: Join, ders: dict[str, int], outcome: Outcome, deadline_s: float):
        self.id, self.join, self.ders, self.outcome = secrets.token_hex(16), join, ders, outcome
        self.transport: Transport | None = None
        self.bundles: tuple[str, ...] = ()
        self.problem: str | None = None
        self.considered: str | None = None
        """The `next_bundle` of the message that `bundles` and `problem` answer."""
        self._offered_bundle: str | None = None
        self.response_s: float | None = None
        self.reported: Status | None = None
        self.closed = False
        self.slow = False
        """It missed a deadline. Rounds do not wait for it until it answers in time again."""
        self.omits_caps = False
        """It follows the bundle, but its last answer left out a cap that the bundle has."""
        self.offer: Round | None = None
        self.rejected: list[Rejection] = []
        self.asked_round: int | None = None
        self.answered_round: int | None = None
        self.joined_at = self.sent_at = monotonic()
        self.owes_answer = True
        self.due = False
        """A message should go out even if there is no round."""
        self.waiter: asyncio.Future[None] | None = None
        self._loop = asyncio.get_running_loop()
        self._deadline_s = self._allowed_s = deadline_s

    def status(self, bundle: str | None, now: float) -> Status:
        # A claim may have been made by a request that its agent has long given up on.
        deadline_s = self._deadline_s if self.transport else _FIRST_WORD_S
        overdue_s = now - self.sent_at - deadline_s if self.owes_answer else 0.0
        if self.closed or overdue_s > DEAD_AFTER_S:
            return "dead"
        if self.transport is None or (self.join.follows_bundle and bundle not in self.bundles):
            return "loading"
        return "slow" if self.slow or overdue_s > 0 else "online"

    def heard(self, round_: int | None) -> None:
        """Note an answer, and whether it was the one asked for and came in time."""
        if self.owes_answer and round_ == self.asked_round and self.transport:
            self.response_s = monotonic() - self.sent_at
            self.slow = self.response_s > self._allowed_s
        self.owes_answer, self.considered = False, self._offered_bundle
        if self.offer or self.due:
            self.wake()

    def wake(self) -> None:
        if self.waiter and not self.waiter.done():
            self.waiter.set_result(None)

    def nudge(self) -> None:
        self.due = True
        self.wake()

    async def next_message(self, bundles: dict[str, str | None]) -> bytes | None:
        """Wait until there is something to send. None once the session is closed."""
        while not self.closed and (self.owes_answer or not (self.offer or self.due)):
            self.waiter = self._loop.create_future()
            try:
                await self.waiter
            finally:
                self.waiter = None
        if self.closed:
            return None
        offer, self.offer = self.offer, None
        self.asked_round = None if offer is None else offer.number
        self._allowed_s = self._deadline_s if offer is None else offer.deadline_s
        self.sent_at, self.owes_answer, self.due = monotonic(), True, False
        rejected, self.rejected, self._offered_bundle = self.rejected, [], bundles["next_bundle"]
        # A `Message`, written as a dict because this runs for every agent in every round.
        message: dict[str, Any] = {
            "round": self.asked_round,
            "ders": {},
            "rejected": rejected,
            **bundles,
        }
        if offer is not None:
            message |= {"ders": self._readings(offer), "episode": offer.episode}
        return to_json(message)

    def _readings(self, offer: Round) -> dict[str, Any]:
        readings = {
            der: {
                "v_pu": offer.v_pu[n],
                "p_kw": offer.p_kw[n],
                "q_kvar": offer.q_kvar[n],
                "q_min_kvar": offer.low_kvar[n],
                "q_max_kvar": offer.high_kvar[n],
                "time": offer.time,
            }
            for der, n in self.ders.items()
            if offer.outcomes[n] != Outcome.FAULT
        }
        if offer.powers:
            for der, reading in readings.items():
                reading |= offer.powers.get(self.ders[der], {})
        return readings
