"""The OPF on any plant: a quadratic program on its sensitivities, repeated until they agree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from equivar.arrays import Array, Flags, Indices, Matrix, Vector
from equivar.control.channels import Channels
from equivar.control.limits import Limits
from equivar.control.panel import Panel
from equivar.plant.base import Linearisation, Scenarios
from equivar_trainer.channels import AnyPlant, TapPlant
from equivar_trainer.opf.qp import UNBOUNDED, Circles, Programs, of_rows, solve_programs, times

_MAX_PASSES = 30
"""Leaves the halved steps enough passes to shrink a move a million times."""
_UNDAMPED_PASSES = 8
"""A scenario still moving after this many is taken to be cycling, so its steps are halved."""
_VOLTAGE_UNIT_PU = 0.01
"""About what a DER's whole range moves a voltage, which keeps a program's rows near 1."""


@dataclass(frozen=True, eq=False)
class Ranges:
    """What K setpoints can be in each of S scenarios."""

    span: Vector
    """[K] the whole range of each."""
    low: Matrix
    """[S, K], as are the next three."""
    high: Matrix
    start: Matrix
    support: Matrix
    """Where to head from a start at which the power flow diverges."""
    circles: Circles

    @classmethod
    def of(cls, channels: Channels, available_kw: Matrix) -> "Ranges":
        low, high = channels.limits(available_kw)
        idle = np.clip(channels.idle(available_kw), low, high)
        return cls(channels.span, low, high, idle, high, Circles(channels))

    def with_controls(self, panels: Sequence[Panel], positions: Matrix) -> "Ranges":
        """With the setpoints that a `TapPlant` adds for those controls, from `positions` on."""
        span = np.array([panel.steps for panel in panels], dtype=float)
        low = np.broadcast_to([panel.lowest for panel in panels], positions.shape)
        return Ranges(
            np.r_[self.span, span],
            np.hstack([self.low, low]),
            np.hstack([self.high, low + span]),
            np.hstack([self.start, positions.clip(low, low + span)]),
            np.hstack([self.support, low + span]),
            self.circles,
        )

    def __getitem__(self, rows: Indices) -> "Ranges":
        by_row = self.low, self.high, self.start, self.support
        low, high, start, support = (part[rows] for part in by_row)
        return Ranges(self.span, low, high, start, support, self.circles)

    def swing(self, slopes: Array, setpoints: Matrix) -> tuple[Matrix, Matrix]:
        """[S, N] each: the furthest down and up that values with `slopes` [S, N, K] can move."""
        up, down = (self.high - setpoints)[..., None], (self.low - setpoints)[..., None]
        rising, falling = slopes.clip(min=0), slopes.clip(max=0)
        return (rising @ down + falling @ up)[..., 0], (rising @ up + falling @ down)[..., 0]


class Pace:
    """How far a pass goes, and when the passes end. `rows` are the scenarios still being solved."""

    tolerance = 1e-6
    """On scaled voltages and gradients: 1e-8 p.u., and a millionth of a DER's range."""

    def goes_on(
        self, rows: Indices, setpoints: Matrix, model: Linearisation, is_unforeseen: Flags
    ) -> Flags:
        """Which need another pass, given those whose `model` the last program did not foresee."""
        return is_unforeseen

    def strides(self, rows: Indices) -> Matrix | float:
        """The most that each setpoint may move, in spans."""
        return np.inf

    def taken(self, rows: Indices, step: Matrix, done: int) -> Matrix:
        """How much of a program's step is taken, after `done` passes."""
        return step if done < _UNDAMPED_PASSES else step / 2


def optimum(
    plant: AnyPlant | TapPlant,
    scenarios: Scenarios,
    ranges: Ranges,
    limits: Limits,
    curvature: Array,
    pace: Pace,
) -> Matrix:
    """[S, K] the setpoints that the passes end at.

    `curvature` is that of the loss, by whole spans: one matrix for all scenarios, or one for each.
    """
    span, low, high, circles = ranges.span, ranges.low, ranges.high, ranges.circles
    unit_kw = np.trace(curvature, axis1=-2, axis2=-1).mean() / len(span) or 1.0
    hessian = curvature / unit_kw
    # DERs that share a bus leave it singular. Added to the step, a ridge does not move the optimum.
    ridge = max(0.0, 1e-6 - np.linalg.eigvalsh(hessian).min()) * np.eye(len(span))
    setpoints = ranges.start.copy()
    retreat = ranges.support.copy()  # and later the last setpoints that had a power flow
    active = np.arange(len(scenarios))
    expected = np.full((len(active), len(plant.nodes) + len(circles) + len(span)), np.inf)
    for done in range(_MAX_PASSES):
        model = plant.linearise(scenarios[active], setpoints[active])
        gradient = model.dloss_dq * (span / unit_kw)
        found = np.hstack(
            [model.at.v_pu / _VOLTAGE_UNIT_PU, circles.excess(setpoints[active]), gradient]
        )
        is_unforeseen = np.abs(found - expected[active]).max(axis=1) > pace.tolerance
        moving = pace.goes_on(active, setpoints[active], model, is_unforeseen)
        lost = active[~model.at.converged]
        lost = lost[np.abs((setpoints - retreat)[lost] / span).max(axis=1) > 0.01]
        setpoints[lost] = (setpoints[lost] + retreat[lost]) / 2
        active, gradient, v_pu = active[moving], gradient[moving], model.at.v_pu[moving]
        if len(active):
            rows = model.dv_dq[moving] * (span / _VOLTAGE_UNIT_PU)
            down, up = (low - setpoints)[active] / span, (high - setpoints)[active] / span
            down, up = down.clip(min=-pace.strides(active)), up.clip(max=pace.strides(active))
            floor = np.maximum((limits.v_min_pu - v_pu) / _VOLTAGE_UNIT_PU, -UNBOUNDED)
            ceiling = np.minimum((limits.v_max_pu - v_pu) / _VOLTAGE_UNIT_PU, UNBOUNDED)
            own = of_rows(hessian, active)
            programs = Programs(own + ridge, gradient, down, up, rows, floor, ceiling)
            if len(circles):
                programs = circles.added_to(programs, setpoints[active], unit_kw)
            step = solve_programs(programs)
            change = np.hstack([(programs.rows @ step[:, :, None])[:, :, 0], times(step, own)])
            expected[active] = found[moving] + change
            retreat[active] = setpoints[active]
            setpoints[active] += pace.taken(active, step, done) * span
        active = np.union1d(active, lost)
        if not len(active):
            break
    return np.asarray(np.clip(setpoints, low, high))
