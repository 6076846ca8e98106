"""Who speaks for each DER, and the barrier that gathers one round's setpoints."""

import asyncio
import logging
from collections import Counter
from collections.abc import Iterator
from math import isinf, isnan, nan
from time import monotonic

from equivar.errors import listing
from equivar.simulation.agents import power_readings
from equivar.simulation.world import World
from equivar.study.event_check import check_der
from equivar.web.problems import Problem
from equivar.wire.agent import DEAD_AFTER_S, IDLE_S, Answer, Join, Reason, Rejection
from equivar.wire.grid import Status
from equivar_grid.agents.session import Round, Session
from equivar_grid.runs.format import Outcome

_LOADING_S = 10.0
"""How long after it joined an agent is waited for to load its curves, which takes about 1 s."""
_log = logging.getLogger(__name__)


class Hub:
    def __init__(self, world: World, deadline_s: float | None = None) -> None:
        self._world, self._ders = world, world.study.ders
        self._index = {der.id: n for n, der in enumerate(self._ders)}
        self.deadline_s = deadline_s or world.study.spec.emulation.deadline_s
        """Infinite to wait without limit."""
        self.episode: int | None = None
        self.bundles: dict[str, str | None] = {"bundle": None, "next_bundle": None}
        """Sent with every message."""
        self.capped_by_bundle: frozenset[str] = frozenset()
        """The DERs for which the active bundle has a curve that caps p."""
        self.sessions: dict[str, Session] = {}
        self.owners: list[Session | None] = [None] * len(self._ders)
        """Each DER's latest session, open or not."""
        self.missed_rounds = [0] * len(self._ders)
        self.refused_rounds = [0] * len(self._ders)
        self.rejections: list[Counter[Reason]] = [Counter() for _ in self._ders]
        self.last_rejections: list[Rejection | None] = [None] * len(self._ders)
        self._round: Round | None = None
        self._ended: list[Session] = []

    def status(self, session: Session | None) -> Status:
        return "waiting" if session is None else session.status(self.bundles["bundle"], monotonic())

    def join(self, join: Join) -> Session:
        """Give these DERs to a new session, unless a living one holds any."""
        for der in join.ders:
            if der not in self._index:
                check_der(der, self._ders)
        ders = {der: self._index[der] for der in join.ders}
        holders = {der: holder for der, n in ders.items() if (holder := self.owners[n])}
        if taken := {der: held for der, held in holders.items() if not self._is_gone(held)}:
            pids = {str(held.join.pid) for held in taken.values() if held.join.pid}
            which = f" (pid {listing(pids)})" if pids else ""
            raise Problem(
                409, f"DER {listing(taken)} already has an agent{which}. Stop that one first."
            )
        for holder in holders.values():
            self.leave(holder)
        plain = join.follows_bundle and join.epsilon is None
        session = Session(join, ders, Outcome.CURVE if plain else Outcome.CUSTOM, self.deadline_s)
        self.sessions[session.id] = session
        for n in ders.values():
            self.owners[n] = session
        return session

    def leave(self, session: Session) -> None:
        if self.sessions.pop(session.id, None):
            self._ended.append(session)
        session.closed = True
        session.wake()
        if self._round and session in self._round.awaited:
            self._round.release(session)

    def expects_agents(self) -> bool:
        """Whether an agent that has just joined is about to be ready."""
        now, has_bundle = monotonic(), self.bundles["bundle"] is not None
        return any(
            self.status(session) == "loading"
            for session in self.sessions.values()
            if now - session.joined_at < _LOADING_S
            and not session.problem
            and (has_bundle or not session.join.follows_bundle)
        )

    def begin_episode(self, episode: int) -> None:
        """Rounds count from 0 again, so an answer still on its way must not pass for a new one."""
        self.episode = episode
        for session in self.sessions.values():
            session.asked_round = session.answered_round = None

    def stop_waiting(self) -> None:
        """End the open round with the answers that it has."""
        if self._round:
            self._round.end()

    async def gather(self, deadline_s: float, *, patient: bool = False) -> Round:
        """Offer the world's present round to every agent, and wait for those that keep time.

        If `patient`, wait for each until it answers or is dead.
        """
        patient = patient or isinf(deadline_s)
        if patient:
            deadline_s += DEAD_AFTER_S
        world, count = self._world, len(self._ders)
        v_pu = world.measure().tolist()
        unheard = Outcome.FAULT if world.solved.converged[0] else Outcome.COLLAPSED
        outcomes: list[int] = [unheard if isnan(v) else Outcome.MISSED for v in v_pu]
        arrays = world.conditions.scenario.der_kw[0], world.q_kvar, world.low_kvar, world.high_kvar
        p_kw, q_kvar, low, high = (array.tolist() for array in arrays)
        round_ = Round(
            world.round, deadline_s, v_pu, p_kw, q_kvar, low, high, [nan] * count, outcomes
        )
        round_.time, round_.episode = world.time.isoformat(), self.episode
        if world.moves_power:
            round_.powers = power_readings(world)
        bundle, now, all_heard = self.bundles["bundle"], monotonic(), unheard not in outcomes
        for session in self.sessions.values():
            status = session.status(bundle, now)
            if status in ("online", "slow") and (
                all_heard or any(outcomes[n] != unheard for n in session.ders.values())
            ):
                session.offer = round_
                session.wake()
                if patient or status == "online":
                    round_.awaited.add(session)
        self._round = round_
        timer = None if patient else asyncio.get_running_loop().call_later(deadline_s, round_.end)
        try:
            await (round_.done if round_.awaited else asyncio.sleep(0))
        finally:
            if timer:
                timer.cancel()
            self._close(round_)
        return round_

    def hear(self, session: Session, answer: Answer) -> None:
        session.heard(answer.round)
        session.bundles, session.problem = answer.bundles, answer.problem
        round_ = self._round
        if round_ and not answer.round == round_.number == session.asked_round:
            round_ = None
        caps_kw = answer.p_max_kw
        if round_:
            session.omits_caps = False
        for der, q_kvar in answer.q_kvar.items():
            n = session.ders.get(der)
            refusal: tuple[Reason, str] | None
            if n is None:
                refusal = "not_asked", "this session does not hold that DER"
            elif round_ and (caps_kw or self.capped_by_bundle):
                refusal = self._take_pair(round_, session, n, answer)
            elif round_:
                refusal = round_.take(n, q_kvar, session.outcome)
            elif answer.round is None or answer.round >= self._world.round:
                refusal = "not_asked", "no measurement was sent for that round"
            elif answer.round == session.answered_round:
                refusal = "duplicate", "that round was already answered"
            else:
                refusal = "late", "that round is over"
            if refusal:
                what = f"The setpoint of {der} for round {answer.round} was not applied"
                self.reject(session, der, answer.round, refusal[0], f"{what}: {refusal[1]}.")
        for der in caps_kw:
            if der not in answer.q_kvar:
                detail = f"The cap of {der} for round {answer.round} was not applied: it has no q."
                self.reject(session, der, answer.round, "malformed", detail)
        if round_:
            session.answered_round = round_.number
            round_.release(session)

    def reject(
        self, session: Session, der: str | None, round_: int | None, reason: Reason, detail: str
    ) -> None:
        """Tell the agent, count it, and log it at every doubling of the count."""
        rejection = Rejection(der=der, round=round_, reason=reason, detail=detail)
        if len(session.rejected) < len(session.ders) + 20:
            session.rejected.append(rejection)
        n = session.ders[der if der and der in session.ders else session.join.ders[0]]
        self.rejections[n][reason] += 1
        self.last_rejections[n] = rejection
        if (count := self.rejections[n][reason]).bit_count() == 1:
            _log.warning(detail, extra={"der": der, "reason": reason, "count": count})

    def watch(self) -> Iterator[tuple[Session, Status]]:
        """Call often. Prompts quiet agents, and yields those whose status has changed."""
        ended, self._ended, now = self._ended, [], monotonic()
        wanted = set(filter(None, self.bundles.values()))
        for session in [*ended, *self.sessions.values()]:
            fetching = session.join.follows_bundle and not wanted.issubset(session.bundles)
            if not session.owes_answer and now - session.sent_at > (0.1 if fetching else IDLE_S):
                session.nudge()
            status, round_ = self.status(session), self._round
            if status == "dead" and round_ and session in round_.awaited:
                round_.release(session)
            if status != session.reported:
                session.reported = status
                yield session, status

    def _take_pair(
        self, round_: Round, session: Session, n: int, answer: Answer
    ) -> tuple[Reason, str] | None:
        """An answer counts as the bundle's only if it has a cap, even null, where that has one."""
        der, outcome = self._ders[n], session.outcome
        is_expected, cap_kw = der.id in self.capped_by_bundle, answer.p_max_kw.get(der.id)
        if session.join.follows_bundle and is_expected and der.id not in answer.p_max_kw:
            outcome, session.omits_caps = Outcome.CUSTOM, True
        if cap_kw is None:
            return round_.take(n, answer.q_kvar[der.id], outcome)
        outcome = outcome if is_expected else Outcome.CUSTOM
        return round_.take_capped(n, der, answer.q_kvar[der.id], cap_kw, outcome)

    def _is_gone(self, session: Session) -> bool:
        """Over HTTP with no deadline, a killed agent looks like one at a breakpoint.

        Its DER must not be lost for good, so there the study's own deadline decides.
        """
        if session.transport == "http" and session.owes_answer and isinf(self.deadline_s):
            patience_s = self._world.study.spec.emulation.deadline_s + DEAD_AFTER_S
            if monotonic() - session.sent_at > patience_s:
                return True
        return self.status(session) == "dead"

    def _close(self, round_: Round) -> None:
        self._round = None
        for session in round_.awaited:
            session.slow = True
        for session in self.sessions.values():
            session.offer = None
        if Outcome.MISSED in round_.outcomes or Outcome.REJECTED in round_.outcomes:
            for n, outcome in enumerate(round_.outcomes):
                self.missed_rounds[n] += outcome == Outcome.MISSED
                self.refused_rounds[n] += outcome == Outcome.REJECTED
