"""Trial runs of a first study: how far the voltages go, and what its DERs can do about that."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from equivar.arrays import Flags, Indices, Matrix, Vector
from equivar.control.der import Band, Der, Ratings
from equivar.errors import PowerFlowDivergedError
from equivar.feeder.base import Feeder
from equivar.feeder.levels import is_opendss
from equivar.plant.base import Scenarios, Switchgear, chunks, concatenate
from equivar.plant.three_phase.rough import roughly
from equivar.profiles.schedule import Schedule
from equivar.progress import ambient
from equivar.simulation.switching import ControlTotal, control_totals
from equivar.study.as_is import AsIs

EFFORTS = (0.2, -0.2, 0.5, -0.5, 0.85, -0.85)
"""Shares of their reactive limits that the DERs try together. The rest is the curves' margin."""

_MOST_STEPS = 3000
"""Two days of minutes, or four weeks of quarter-hours, are tried whole."""
_DROOP_GAINS = (0.3, 1.0)
"""The share of its limit that a DER tries where its own voltage is at the band's edge."""
_KEPT_POWER = (0.75, 0.5, 0.0)
"""Shares of their available power that DERs with `curtail` try, while they absorb all they can."""
_TOLERANCE_PU = 1e-6
"""Of a power flow's last change. What is left is a thousandth of what counts as a violation."""
_ARRAYS_AT_ONCE = 4
"""Of steps by nodes. Smaller ones stay in the cache, and their memory is used again."""
_TRYING = "Trying the DERs' reactive power"


@dataclass(frozen=True, eq=False)
class Voltages:
    """By step, of the buses that are judged. NaN where there is no solution."""

    lowest_pu: Vector
    highest_pu: Vector
    der_pu: Matrix
    node_extremes_pu: Matrix
    """Not by step: the lowest and the highest of every node, in each stretch that was solved."""
    taps: Matrix | None = None
    operations: Indices | None = None
    """As in `Solutions`."""

    def excess_pu(self, band: Band) -> Vector:
        return np.nan_to_num(band.excess_pu(self.lowest_pu, self.highest_pu), nan=np.inf)

    def outside(self, band: Band) -> Flags:
        return band.is_left(self.lowest_pu, self.highest_pu)

    @property
    def span(self) -> str:
        return f"{np.nanmin(self.lowest_pu):.3f} to {np.nanmax(self.highest_pu):.3f} p.u."


class Trial:
    """The steps of a run, or an even sample of a long one, solved first without control."""

    def __init__(
        self,
        feeder: Feeder,
        ders: Sequence[Der],
        run: Schedule,
        exempt: Collection[str] = (),
        own: AsIs | None = None,
    ) -> None:
        """`own` is the baseline, if it differs from no control."""
        self._run, self._plant, self._buses = run, feeder.plant(ders), feeder.buses
        self._judged = np.array([bus not in exempt for bus in feeder.buses])[self._plant.node_buses]
        self._start, self._width = self._plant.switchgear, len(self._plant.nodes)
        self.is_whole = len(run) <= _MOST_STEPS
        self.steps = np.linspace(0, len(run) - 1, min(len(run), _MOST_STEPS)).round().astype(int)
        self._ratings = Ratings.of(ders)
        self._none = np.zeros((len(self.steps), len(ders)))
        self.uncontrolled = self._in_time_order(self._none, "Solving the run without control")
        if np.isnan(self.uncontrolled.lowest_pu).all():
            raise PowerFlowDivergedError(
                f"{feeder.name}: the power flow diverged at every step. Check the units of loads "
                "and impedances."
            )
        self.own = own if own and own.differs else None
        self.baseline, self.controls = self._as_is(self.own) if self.own else self._as_solved()

    @property
    def has_controls(self) -> bool:
        return bool(self._start.names)

    @property
    def curtails(self) -> bool:
        return bool(self._ratings.curtails.any())

    def buses_outside(self, band: Band) -> set[str]:
        """At any step of the baseline."""
        v_pu = self.baseline.node_extremes_pu
        outside = (band.is_left(v_pu, v_pu) & np.isfinite(v_pu)).any(axis=0) & self._judged
        return {self._buses[n] for n in self._plant.node_buses[outside]}

    def together(self, rows: Indices, efforts: Sequence[float]) -> list[Voltages]:
        """Those steps with all DERs at each share of their limits."""
        return self._runs(rows, [self._none[rows] + effort for effort in efforts], _TRYING)

    def best_effort(self, band: Band) -> Voltages:
        """The run made anew, with the best of a few settings at each step that is out of band."""
        rows = np.flatnonzero(self.uncontrolled.outside(band))
        middle_pu = (band.v_max_pu + band.v_min_pu) / 2
        half_pu = (band.v_max_pu - band.v_min_pu) / 2
        droop = np.nan_to_num((middle_pu - self.uncontrolled.der_pu[rows]) / half_pu)
        is_low = self.uncontrolled.lowest_pu + self.uncontrolled.highest_pu < 2 * middle_pu
        likely = self._none[rows] + np.where(is_low[rows, None], 1, -1)
        settings = [way * effort * likely for way in (1, -1) for effort in (*EFFORTS[::2], 1)]
        settings += [(gain * droop).clip(-1, 1) for gain in _DROOP_GAINS]
        if self.curtails:
            settings += [self._none[rows] - 2 + kept for kept in _KEPT_POWER]
        shares = self._none.copy()
        shares[rows] = self._best_of(settings, rows, band)
        return self._in_time_order(shares, "Solving the run with the DERs helping")

    def _best_of(self, settings: Sequence[Matrix], rows: Indices, band: Band) -> Matrix:
        """At each step, the first that restores the band, or else what comes nearest to it."""
        best, least_pu = self._none[rows], self.uncontrolled.excess_pu(band)[rows]
        gears = [self._start] * len(settings)
        for part, scenarios in self._parts(rows, _TRYING):
            for n, shares in enumerate(settings):
                left = part.start + np.flatnonzero(least_pu[part] > 0)
                if not len(left):
                    break
                found, gears[n] = self._solve(scenarios[left - part.start], shares[left], gears[n])
                excess_pu = found.excess_pu(band)
                better = left[excess_pu < least_pu[left]]
                best[better], least_pu[left] = shares[better], np.minimum(excess_pu, least_pu[left])
        return best

    def _as_solved(self) -> tuple[Voltages, tuple[ControlTotal, ...]]:
        idle = self.uncontrolled
        if idle.taps is None:
            return idle, ()
        return idle, control_totals(self._start, idle.taps, idle.operations, None)

    def _as_is(self, own: AsIs) -> tuple[Voltages, tuple[ControlTotal, ...]]:
        from equivar.simulation.simulate import simulate  # which imports onnx, in over a second

        sample = replace(own.study, run=self._run.only(self.steps))
        run = simulate(sample, own, keep_setpoints=True, progress=ambient)
        assert run.der_v_pu is not None
        extremes_pu = np.array([run.node_lowest_pu, run.node_highest_pu])
        return Voltages(run.lowest_pu, run.highest_pu, run.der_v_pu, extremes_pu), run.controls

    def _in_time_order(self, shares: Matrix, stage: str) -> Voltages:
        return self._runs(np.arange(len(self.steps)), [shares], stage)[0]

    def _runs(self, rows: Indices, settings: Sequence[Matrix], stage: str) -> list[Voltages]:
        """Those steps in order, once for each setting."""
        gears = [self._start] * len(settings)
        found: list[list[Voltages]] = [[] for _ in settings]
        for part, scenarios in self._parts(rows, stage):
            for n, shares in enumerate(settings):
                voltages, gears[n] = self._solve(scenarios, shares[part], gears[n])
                found[n].append(voltages)
        return [concatenate(parts) for parts in found]

    def _parts(self, rows: Indices, stage: str) -> Iterator[tuple[slice, Scenarios]]:
        for part in chunks(len(rows), _ARRAYS_AT_ONCE * self._width):
            ambient(stage, part.start, len(rows))
            yield part, scenarios_at(self._run, self.steps[rows[part]])
        ambient(stage, len(rows), len(rows))

    def _solve(
        self, scenarios: Scenarios, shares: Matrix, gear: Switchgear
    ) -> tuple[Voltages, Switchgear]:
        """A share from 1 to −1 is of a reactive limit. From there to −2, it also curtails.

        The taps must move: behind line-drop compensation, injecting lowers the highest voltage. So
        each setting has a `gear` of its own, which it gets back as these steps leave it.
        """
        if self.has_controls:
            self._plant.switchgear = gear
        available_kw = scenarios.der_kw
        least_kvar, most_kvar = self._ratings.limits(available_kw)
        q_kvar = shares.clip(-1) * np.where(shares > 0, most_kvar, -least_kvar)
        capped = self._ratings.curtails & (shares < -1)
        caps_kw = np.where(capped, (2 + shares) * available_kw, np.inf)
        p_kw = self._ratings.produced_kw(available_kw, q_kvar, caps_kw)
        with roughly(self._plant, _TOLERANCE_PU):
            solved = self._plant.solve(replace(scenarios, der_kw=p_kw), q_kvar)
        v_pu = solved.v_pu.compress(self._judged, axis=1)
        extremes_pu = np.array([np.fmin.reduce(solved.v_pu), np.fmax.reduce(solved.v_pu)])
        by_step = v_pu.min(axis=1), v_pu.max(axis=1), solved.der_v_pu.copy()
        return Voltages(
            *by_step, extremes_pu, solved.taps, solved.operations
        ), self._plant.switchgear


def for_trial(feeder: Feeder, run: Schedule) -> Feeder:
    """The steps of a sample are far apart, so on one no control waits."""
    if is_opendss(feeder) and feeder.timed and len(run) > _MOST_STEPS:
        return replace(feeder, timed=False)
    return feeder


def scenarios_at(schedule: Schedule, steps: Indices) -> Scenarios:
    stretches = np.split(steps, np.flatnonzero(np.diff(steps) != 1) + 1)
    parts = [schedule[int(each[0]) : int(each[-1]) + 1] for each in stretches]
    return parts[0] if len(parts) == 1 else concatenate(parts)
