"""Trial runs of a first study: how far the voltages go, and what its DERs can do about that."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from equivar.arrays import Flags, Indices, Matrix, Vector
from equivar.control.der import Band, Der, Ratings
from equivar.errors import PowerFlowDivergedError
from equivar.feeder.base import Feeder
from equivar.feeder.levels import is_opendss
from equivar.plant.base import Scenarios, chunks, concatenate
from equivar.profiles.schedule import Schedule
from equivar.progress import ambient
from equivar.simulation.simulate import simulate
from equivar.study.as_is import AsIs

EFFORTS = (0.2, -0.2, 0.5, -0.5, 0.85, -0.85)
"""Shares of their reactive limits that the DERs try together. The rest is the curves' margin."""

_MOST_STEPS = 3000
"""Two days of minutes, or four weeks of quarter-hours, are tried whole."""
_DROOP_GAINS = (0.3, 1.0)
"""The share of its limit that a DER tries where its own voltage is at the band's edge."""
_KEPT_POWER = (0.75, 0.5, 0.0)
"""Shares of their available power that DERs with `curtail` try, while they absorb all they can."""
_TRYING = "Trying the DERs' reactive power"


@dataclass(frozen=True, eq=False)
class Voltages:
    """By step, of the buses that are judged. NaN where there is no solution."""

    lowest_pu: Vector
    highest_pu: Vector
    der_pu: Matrix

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
        self._run, self._plant = run, feeder.plant(ders)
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
        self.baseline = self._as_is(self.own) if self.own else self.uncontrolled

    @property
    def has_controls(self) -> bool:
        return bool(self._start.names)

    @property
    def curtails(self) -> bool:
        return bool(self._ratings.curtails.any())

    def together(self, rows: Indices, efforts: Sequence[float]) -> list[Voltages]:
        """Those steps with all DERs at each share of their limits."""
        return self._runs(rows, [self._none[rows] + effort for effort in efforts], _TRYING)

    def best_effort(self, band: Band) -> Voltages:
        """The run made anew, with the best of a few settings at each step that is out of band."""
        rows = np.flatnonzero(self.uncontrolled.outside(band))
        middle_pu = (band.v_max_pu + band.v_min_pu) / 2
        half_pu = (band.v_max_pu - band.v_min_pu) / 2
        droop = np.nan_to_num((middle_pu - self.uncontrolled.der_pu[rows]) / half_pu)
        settings = [self._none[rows] + effort for effort in (*EFFORTS, 1, -1)]
        settings += [(gain * droop).clip(-1, 1) for gain in _DROOP_GAINS]
        if self.curtails:
            settings += [self._none[rows] - 2 + kept for kept in _KEPT_POWER]
        excess_pu = np.array([each.excess_pu(band) for each in self._runs(rows, settings, _TRYING)])
        best = excess_pu.clip(0).argmin(axis=0)
        helps = excess_pu.min(axis=0) < self.uncontrolled.excess_pu(band)[rows]
        shares = self._none.copy()
        shares[rows] = np.array(settings)[best, np.arange(len(rows))] * helps[:, None]
        return self._in_time_order(shares, "Solving the run with the DERs helping")

    def _as_is(self, own: AsIs) -> Voltages:
        sample = replace(own.study, run=self._run.only(self.steps))
        run = simulate(sample, own, keep_setpoints=True, progress=ambient)
        assert run.der_v_pu is not None
        return Voltages(run.lowest_pu, run.highest_pu, run.der_v_pu)

    def _in_time_order(self, shares: Matrix, stage: str) -> Voltages:
        return self._runs(np.arange(len(self.steps)), [shares], stage)[0]

    def _runs(self, rows: Indices, settings: Sequence[Matrix], stage: str) -> list[Voltages]:
        """Those steps in order, once for each setting, each with taps of its own.

        The taps must move: behind line-drop compensation, injecting lowers the highest voltage.
        """
        gears = [self._start] * len(settings)
        found: list[list[Voltages]] = [[] for _ in settings]
        for part in chunks(len(rows), len(settings) * self._width):
            ambient(stage, part.start, len(rows))
            scenarios = scenarios_at(self._run, self.steps[rows[part]])
            for n, shares in enumerate(settings):
                if self.has_controls:
                    self._plant.switchgear = gears[n]
                found[n].append(self._solve(scenarios, shares[part]))
                gears[n] = self._plant.switchgear
        ambient(stage, len(rows), len(rows))
        return [concatenate(parts) for parts in found]

    def _solve(self, scenarios: Scenarios, shares: Matrix) -> Voltages:
        """A share from 1 to −1 is of a reactive limit. From there to −2, it also curtails."""
        available_kw = scenarios.der_kw
        least_kvar, most_kvar = self._ratings.limits(available_kw)
        q_kvar = shares.clip(-1) * np.where(shares > 0, most_kvar, -least_kvar)
        capped = self._ratings.curtails & (shares < -1)
        caps_kw = np.where(capped, (2 + shares) * available_kw, np.inf)
        p_kw = self._ratings.produced_kw(available_kw, q_kvar, caps_kw)
        solved = self._plant.solve(replace(scenarios, der_kw=p_kw), q_kvar)
        v_pu = solved.v_pu[:, self._judged]
        return Voltages(v_pu.min(axis=1), v_pu.max(axis=1), solved.der_v_pu.copy())


def for_trial(feeder: Feeder, run: Schedule) -> Feeder:
    """The steps of a sample are far apart, so on one no control waits."""
    if is_opendss(feeder) and feeder.timed and len(run) > _MOST_STEPS:
        return replace(feeder, timed=False)
    return feeder


def scenarios_at(schedule: Schedule, steps: Indices) -> Scenarios:
    stretches = np.split(steps, np.flatnonzero(np.diff(steps) != 1) + 1)
    return concatenate([schedule[int(each[0]) : int(each[-1]) + 1] for each in stretches])
