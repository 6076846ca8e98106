"""The OPF that also sets regulators, as continuous taps, and capacitors, in whole steps."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, product

import numpy as np

from equivar.arrays import Array, Flags, Indices, Matrix, Vector
from equivar.control.channels import Channels
from equivar.control.der import VIOLATION_TOLERANCE_PU
from equivar.control.limits import Limits
from equivar.control.panel import Panel
from equivar.plant.base import Linearisation, Scenarios, positive_part
from equivar_trainer.channels import AnyPlant, TapPlant
from equivar_trainer.opf.passes import Pace, Ranges, optimum
from equivar_trainer.opf.qp import of_rows

_MOST_COMBINATIONS = 32
"""Of capacitors' steps, that are all tried. More capacitors are taken in groups, in turn."""
_MOST_TURNS = 10
"""Round those groups. A turn only follows one that gained, so few are needed."""
_GROWTH = 1.2
"""Of a move limit that held a setpoint back."""
_LEAST_STRIDE = 1e-4
"""Of a span. A setpoint that a shorter move limit holds back has arrived."""
_HELD_PU = VIOLATION_TOLERANCE_PU / 10
"""Setpoints that are no further outside the band than this are ranked by their loss."""
_SAME_PU = 1e-6
"""So are two that are outside it, and this near each other."""
_OVER_RATING = 1e-2
"""Of `Circles.excess`. A pass that asks more of an inverter is no answer."""
_DOUBT = 1.5
"""A combination is given up once this many times what its slopes promise would not win."""
_BEND_SHARE = 1 / 16
"""Of a tap's range: the move that measures the loss's curvature, across the kinks of loads."""
_LEAST_BEND = 1e-3
"""Of the loss. It is added to each tap's curvature, since the loss can be straight in a tap."""


def with_free_taps(
    plant: AnyPlant,
    panels: Sequence[Panel],
    scenarios: Scenarios,
    channels: Channels,
    limits: Limits,
    curvature: Matrix,
) -> tuple[Scenarios, Matrix]:
    """The scenarios with the best taps and capacitors held, and the channels' setpoints there.

    `panels` are those of the plant's `switchgear`, and `curvature` is the channels'.
    """
    regulators = [panel for panel in panels if panel.device == "regulators"]
    taps = np.tile(plant.switchgear.positions, (len(scenarios), 1))
    tapped, scenarios = TapPlant(plant, regulators), replace(scenarios, taps=taps)
    ranges = Ranges.of(channels, scenarios.der_kw).with_controls(
        regulators, taps[:, tapped.controls]
    )
    curvature = _with_taps(curvature, tapped, scenarios, ranges)
    best, groups = _Best(limits, ranges, taps), _groups(panels)

    def try_all(group: list[int], rows: Indices) -> None:
        for steps in product(*(range(panels[n].steps + 1) for n in group)):
            held = best.taps[rows]
            held[:, group] = steps
            some, pace = replace(scenarios[rows], taps=held), _MoveLimits(best, rows)
            from_best = replace(ranges[rows], start=best.setpoints[rows])
            optimum(tapped, some, from_best, limits, of_rows(curvature, rows), pace)

    is_due = np.ones((len(groups), len(scenarios)), dtype=bool)
    for _, (n, group) in product(range(_MOST_TURNS), enumerate(groups)):
        if is_due[n].any():
            before = best.taps[:, group]
            try_all(group, np.flatnonzero(is_due[n]))
            is_due |= (best.taps[:, group] != before).any(axis=1)
            is_due[n] = False
    held, setpoints = tapped.split(replace(scenarios, taps=best.taps), best.setpoints)
    return held, channels.as_run(scenarios.der_kw, setpoints)


class _Best:
    """For each scenario, the best that any pass has solved: nearest the band, then of least loss.

    Loads change their model at about the band's edge, where the passes may circle without end.
    """

    def __init__(self, limits: Limits, ranges: Ranges, taps: Matrix) -> None:
        self._limits, self._ranges = limits, ranges
        self.setpoints, self.taps = ranges.start.copy(), taps.copy()
        self._excess_pu, self._loss_kw = np.full((2, len(taps)), np.inf)

    def offer(self, rows: Indices, setpoints: Matrix, model: Linearisation) -> Flags:
        """Keep what is better, and say where another pass could be better still."""
        at, limits = model.at, self._limits
        excess_pu = limits.excess_pu(at.v_pu).clip(_HELD_PU)
        better = self._is_beaten(rows, excess_pu, at.loss_kw)
        better &= (self._ranges.circles.excess(setpoints) <= _OVER_RATING).all(axis=1)
        assert at.taps is not None
        kept = rows[better]
        self.setpoints[kept], self.taps[kept] = setpoints[better], at.taps[better]
        self._excess_pu[kept], self._loss_kw[kept] = excess_pu[better], at.loss_kw[better]

        down_pu, up_pu = self._ranges[rows].swing(_DOUBT * model.dv_dq, setpoints)
        down_kw, _ = self._ranges[rows].swing(_DOUBT * model.dloss_dq[:, None], setpoints)
        least_pu = limits.node_excess_pu(at.v_pu + up_pu, at.v_pu + down_pu).max(axis=1)
        return self._is_beaten(rows, least_pu.clip(_HELD_PU), at.loss_kw + down_kw[:, 0])

    def _is_beaten(self, rows: Indices, excess_pu: Vector, loss_kw: Vector) -> Flags:
        gain_pu = self._excess_pu[rows] - excess_pu
        return (gain_pu > _SAME_PU) | ((gain_pu >= -_SAME_PU) & (loss_kw < self._loss_kw[rows]))


class _MoveLimits(Pace):
    """Passes that offer what they find to `best`, and that shorten the moves which swing back.

    Regulators in series can undo each other at next to no change in the loss. Unlimited, they
    would swing from end to end of their ranges, and never come to rest inside the band.
    """

    tolerance = 1e-3
    """1e-5 p.u. Finite differences cannot meet the usual one."""

    def __init__(self, best: _Best, rows: Indices) -> None:
        self._best, self._rows, shape = best, rows, best.setpoints[rows].shape
        self._strides, self._last = np.ones(shape), np.zeros(shape)
        self._was_held = np.zeros(len(rows), dtype=bool)

    def goes_on(
        self, rows: Indices, setpoints: Matrix, model: Linearisation, is_unforeseen: Flags
    ) -> Flags:
        could_gain = self._best.offer(self._rows[rows], setpoints, model)
        return could_gain & (is_unforeseen | self._was_held[rows])

    def strides(self, rows: Indices) -> Matrix:
        return self._strides[rows]

    def taken(self, rows: Indices, step: Matrix, done: int) -> Matrix:
        size, strides, last = np.abs(step), self._strides[rows], self._last[rows]
        is_held, swings = np.isclose(size, strides), (step * last < 0) & (2 * size > np.abs(last))
        self._was_held[rows] = (is_held & (strides > _LEAST_STRIDE)).any(axis=1)
        shorter = np.maximum(size, strides / 4) / 2
        self._strides[rows] = np.select([swings, is_held], [shorter, _GROWTH * strides], strides)
        self._last[rows] = step
        return step


def _groups(panels: Sequence[Panel]) -> list[list[int]]:
    """The capacitors, in groups of at most `_MOST_COMBINATIONS`. With none, one empty group."""
    groups, combinations = [list[int]()], 1
    for n, panel in enumerate(panels):
        if panel.device == "capacitors":
            combinations *= panel.steps + 1
            if combinations > _MOST_COMBINATIONS and groups[-1]:
                groups, combinations = [*groups, []], panel.steps + 1
            groups[-1].append(n)
    return groups


def _with_taps(curvature: Matrix, plant: TapPlant, scenarios: Scenarios, ranges: Ranges) -> Array:
    """The channels' curvature, and beside it that of the taps, which grows with each load."""
    first, start = len(curvature), ranges.start
    taps = range(first, len(ranges.span))
    if not taps:
        return curvature
    moves = -np.copysign(_BEND_SHARE, start)

    def loss_kw(*columns: int) -> Vector:
        setpoints = start.copy()
        for n in columns:
            setpoints[:, n] += moves[:, n] * ranges.span[n]
        return plant.solve(scenarios, setpoints).loss_kw

    at_start, moved = loss_kw(), {n: loss_kw(n) for n in taps}
    whole = np.zeros((*start.shape, len(ranges.span)))
    for m, n in combinations_with_replacement(taps, 2):
        bend = (loss_kw(m, n) - moved[m] - moved[n] + at_start) / (moves[:, m] * moves[:, n])
        whole[:, m, n] = whole[:, n, m] = np.nan_to_num(bend)
    whole[:, first:, first:] = [positive_part(each) for each in whole[:, first:, first:]]
    whole[:, taps, taps] += _LEAST_BEND * np.nan_to_num(at_start)[:, None]
    whole[:, :first, :first] = curvature
    return whole
