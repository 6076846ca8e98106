"""The scenarios of `equivar conformance`. They judge an agent by its setpoints alone."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Literal, NamedTuple

import numpy as np

from equivar.arrays import Matrix, Vector
from equivar.errors import EquivarError, ServiceError, listing
from equivar.progress import Progress
from equivar.study.events import Delay, Event, Meter
from equivar.wire.grid import Row
from equivar_cli.supervisor.stack import Stack
from equivar_cli.testing.rig import Probe

# Shares are of a DER's range of q or its peak power. Voltages are shares of the band's width.
MOST_ROUNDS = 1200
"""Ten minutes, far beyond the slowest response time that IEEE 1547 allows."""
WINDOW_ROUNDS = 20
"""Ten seconds: long enough to hold several swings of an oscillation."""
SETTLED_SHARE = 0.002
"""Of a DER's range of q, as are the next three. A swing this small in a window is rest."""
RESPONSE_SHARE = 0.01
"""The least move that counts as an answer: five times what counts as rest."""
SAME_SHARE = 0.05
"""Two equilibria this near are the same, since a slow controller is stopped short of either."""
NOISE_SHARE = 0.1
NOISE_OF_BAND = 1 / 30
"""0.002 p.u. on a band of ±3 %, the meter error of the built-in study."""
BEYOND_BAND = 0.1
"""Of the band's width. Outside the band, so that a controller with any dead band must act."""
DELAY_ROUNDS = 2
"""One second, as in the stress test of `compare`."""


class Verdict(NamedTuple):
    scenario: str
    result: Literal["pass", "fail", "skip"]
    reason: str


class _FailedError(EquivarError):
    """The agent did not do what a scenario asks."""


def check_agent(
    stack: Stack,
    command: Sequence[str],
    der_ids: list[str],
    scenarios: Sequence[str],
    timeout_s: float,
    progress: Progress,
) -> list[Verdict]:
    """Run a copy of `command` for each DER, on a paused grid that has no other agents."""
    trial, names = _Trial(stack, der_ids, timeout_s), ["join", *scenarios]
    for der_id in der_ids:
        stack.start_agent(command, der_id)
    verdicts: list[Verdict] = []
    for name in names:
        progress("Running the scenarios", len(verdicts), len(names))
        if verdicts and trial.broken():
            verdicts.append(Verdict(name, "skip", "the agent is not answering."))
            continue
        try:
            verdicts.append(Verdict(name, "pass", getattr(trial, name.replace("-", "_"))()))
        except EquivarError as error:
            verdicts.append(Verdict(name, "fail", str(error)))
    progress("Running the scenarios", len(names), len(names))
    return verdicts


class _Trial:
    """Each scenario returns what it saw, or raises what was wrong."""

    def __init__(self, stack: Stack, der_ids: list[str], timeout_s: float) -> None:
        self._stack, self._grid = stack, stack.client
        self._ids, self._timeout_s = der_ids, timeout_s
        ders = {der.id: der for der in stack.study.ders}
        self._capped = [der_id for der_id in der_ids if ders[der_id].curtail]
        self._names = [*der_ids, *(f"the power of {der_id}" for der_id in self._capped)]
        """Of the setpoints that are judged: each q, and then each p that can be capped."""
        self._range = np.array(
            [ders[i].q_max_kvar - ders[i].q_min_kvar for i in der_ids]
            + [ders[i].p_peak_kw for i in self._capped]
        )
        tuning = self._grid.bundle().tuning if self._grid.state().bundle else {}
        self._study = stack.study.tuned(tuning)
        probe = Probe.of(self._study, der_ids[0])
        band = probe.band
        self._width = band.v_max_pu - band.v_min_pu
        self._sag = probe.load_for(band.v_min_pu - BEYOND_BAND * self._width)
        self._swell = probe.load_for(band.v_max_pu + BEYOND_BAND * self._width)
        self._hanging = False
        for event in reversed(self._grid.events()):
            self._grid.remove(event.id)
        self._calm_step = probe.step
        self._grid.set_clock("paused", step=probe.step, hold=True)

    def broken(self) -> bool:
        with suppress(ServiceError):
            agents = self._grid.agents()
            return self._hanging or any(agents[der].status != "online" for der in self._ids)
        return True

    def join(self) -> str:
        self._stack.wait_for_agents(self._timeout_s)
        self._rounds(WINDOW_ROUNDS)
        return f"answered {WINDOW_ROUNDS} rounds, in time and within the limits."

    def step(self) -> str:
        calm, _ = self._settle()
        seen = []
        for load, sign, cause in (self._sag, 1, "load"), (self._swell, -1, "generation"):
            with self._during(load):
                q_kvar, rounds = self._settle()
            moved = float(q_kvar[0] - calm[0])
            what = f"{abs(load.p_kw):g} kW of {cause} moved {self._ids[0]} by {moved:+.3g} kvar"
            if sign * moved < RESPONSE_SHARE * self._range[0]:
                need = "low, so q must rise" if sign > 0 else "high, so q must fall"
                raise _FailedError(f"{what}, but the voltage was too {need}.")
            seen.append(f"{what}, settled by round {rounds}")
        return "; ".join(seen) + "."

    def noise(self) -> str:
        noise_pu = NOISE_OF_BAND * self._width
        with self._during(self._sag):
            settled, _ = self._settle()
            with self._during(Meter(noise_pu=noise_pu)):
                scatter = np.sqrt(((self._rounds(4 * WINDOW_ROUNDS) - settled) ** 2).mean(axis=0))
        what = f"noise of {noise_pu:.2g} p.u. scattered"
        return self._within(scatter, NOISE_SHARE, what)

    def delay(self) -> str:
        with self._during(self._sag):
            undelayed, _ = self._settle()
        self._settle()
        with self._during(Delay(rounds=DELAY_ROUNDS)), self._during(self._sag):
            delayed, _ = self._settle()
        what = f"readings {DELAY_ROUNDS} rounds old shifted the equilibrium of"
        return self._within(delayed - undelayed, SAME_SHARE, what)

    def agent_restart(self) -> str:
        return self._rejoin(self._sag, self._restart_agents, "coming back from kill -9 moved")

    def grid_restart(self) -> str:
        return self._rejoin(self._sag, self._stack.grid.start, "rejoining a restarted grid moved")

    def curtail(self) -> str:
        if not self._capped:
            return "no DER under test has curtail."
        probe = Probe.in_sun(self._study, self._capped[0])
        swell = probe.load_for(probe.band.v_max_pu + self._width)
        self._grid.set_clock("paused", step=probe.step, hold=True)
        try:
            seen = self._rejoin(swell, self._restart_agents, "coming back from kill -9 moved")
            state = self._grid.state()
        finally:
            self._grid.set_clock("paused", step=self._calm_step, hold=True)
        capped = [der for der in self._capped if der in state.p_max_kw]
        return f"in full sun above the band, it capped {listing(capped) or 'nothing'}; {seen}"

    def _restart_agents(self) -> None:
        for process in self._stack.agents.values():
            process.kill()
        self._grid.wait_for(self._ids, "dead", self._timeout_s)
        for process in self._stack.agents.values():
            process.start()

    def _rejoin(self, load: Event, upset: Callable[[], None], what: str) -> str:
        with self._during(load):
            settled, _ = self._settle()
            upset()
            self._grid.wait_for([], timeout_s=300)
            self._stack.wait_for_agents(self._timeout_s)
            jump = np.abs(self._rounds(WINDOW_ROUNDS) - settled).max(axis=0)
        keys = "q_kvar and p_max_kw" if self._capped else "q_kvar"
        return self._within(jump, SAME_SHARE, what, f" Start each round from the reading's {keys}.")

    @contextmanager
    def _during(self, event: Event) -> Iterator[None]:
        event_id = self._grid.add_event(event).id
        try:
            yield
        finally:
            self._grid.remove(event_id)

    def _within(self, kvar: Vector, most: float, what: str, advice: str = "") -> str:
        shares = np.abs(kvar) / self._range
        seen = f"{what} {self._names[shares.argmax()]} by {shares.max():.1%} of its range"
        if shares.max() > most:
            raise _FailedError(f"{seen}; the limit is {most:.0%}.{advice}")
        return f"{seen}."

    def _settle(self) -> tuple[Vector, int]:
        """The equilibrium, and the rounds after which q was seen to be at rest."""
        for rounds in range(0, MOST_ROUNDS, WINDOW_ROUNDS):
            q_kvar = self._rounds(WINDOW_ROUNDS)
            swing = np.ptp(q_kvar, axis=0) / self._range
            if swing.max() <= SETTLED_SHARE:
                return q_kvar[-1], rounds
        raise _FailedError(
            f"{self._names[swing.argmax()]} still swings by {swing.max():.1%} of its range after "
            f"{MOST_ROUNDS} rounds. If it oscillates, lower its step size or its slope."
        )

    def _rounds(self, count: int) -> Matrix:
        """The applied setpoints of each round, every one of which must be answered and taken."""
        before = self._refusals()
        first = self._grid.state().round
        state = self._grid.run_rounds(count)
        rows = list(self._grid.rows(state.run, after=first))
        if refusals := self._refusals() - before:
            der = next(iter(refusals))
            rejection = self._grid.agents()[der].last_rejection
            self._hanging = rejection is not None and rejection.reason == "late"
            detail = rejection.detail if rejection else ""
            raise _FailedError(f"the grid refused {refusals[der]} setpoints of {der}: {detail}")
        for der in self._ids:
            if missed := sum(row.outcome[der] == "missed" for row in rows):
                self._hanging, process = True, self._stack.agents[der]
                if not process.running(after_s=5):
                    raise _FailedError(str(process.failure()))
                raise _FailedError(f"{der} left {missed} of {count} rounds without a setpoint.")
        if not state.converged:
            raise _FailedError("the setpoints collapsed the voltage.")
        return np.array([self._setpoints(row) for row in rows])

    def _setpoints(self, row: Row) -> list[float]:
        caps = ((row.p_max_kw[der], row.p_kw[der]) for der in self._capped)
        capped_kw = [kw if cap is None else min(cap, kw) for cap, kw in caps]
        return [row.q_kvar[der] for der in self._ids] + capped_kw

    def _refusals(self) -> Counter[str]:
        agents = self._grid.agents()
        return Counter({der: sum(agents[der].rejected.values()) for der in self._ids})
