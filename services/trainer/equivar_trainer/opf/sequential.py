"""The OPF on any plant: a quadratic program on its sensitivities, repeated until they agree."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from equivar.arrays import Flags, Matrix
from equivar.control.channels import Channels
from equivar.control.der import Band, Ratings
from equivar.control.limits import Limits
from equivar.plant.base import Plant, Scenarios, Solutions, chunks, concatenate
from equivar.progress import Progress, quiet
from equivar_trainer.channels import AnyPlant, driven_by
from equivar_trainer.opf.qp import UNBOUNDED, Circles, Programs, solve_programs

_MAX_PASSES = 30
"""Leaves the halved steps enough passes to shrink a move a million times."""
_UNDAMPED_PASSES = 8
"""A scenario still moving after this many is taken to be cycling, so its steps are halved."""
_VOLTAGE_UNIT_PU = 0.01
"""About what a DER's whole range moves a voltage, which keeps a program's rows near 1."""
_TOLERANCE = 1e-6
"""On scaled voltages and gradients: 1e-8 p.u., and a millionth of a DER's range."""
_MOST_ANSWERS = 6
"""To tap moves within one step. An OPF and a regulator that chase each other stop here."""


@dataclass(frozen=True, eq=False)
class Opf:
    q_kvar: Matrix
    """[S, D]; of least violation where the band cannot be held."""
    solutions: Solutions
    feasible: Flags
    p_kw: Matrix | None = None
    """[S, D] what each DER produces."""


def solve_opf(
    plant: Plant,
    scenarios: Scenarios,
    ratings: Ratings,
    band: Band | Limits,
    progress: Progress = quiet,
) -> Opf:
    """Minimise each scenario's loss over the DERs' q, with every node in its band.

    DERs with `curtail` may also give up p, and what they or a rating take counts as loss.
    Taps are never its to set. Live controls that the scenarios do not hold answer its q as they
    would any other, row after row, and it answers their moves.
    """
    channels, limits = Channels.of(ratings, scenarios.der_kw), Limits.of(band)
    driven, span, count = driven_by(channels, plant), channels.span, len(scenarios)
    curvature = 2 * driven.linear_model().resistance * np.outer(span, span)

    def optimise(some: Scenarios) -> Matrix:
        return channels.as_run(some.der_kw, _optimise(driven, some, channels, limits, curvature))

    setpoints, width = np.empty((count, len(span))), len(plant.nodes) * len(span)
    taps_move, parts = count and plant.switchgear.names and scenarios.taps is None, []
    for rows in chunks(count, width):
        progress("Solving the OPF", rows.start, count)
        if taps_move:
            setpoints[rows], solved = with_live_controls(driven, scenarios[rows], optimise)
            parts += solved
        else:
            setpoints[rows] = optimise(scenarios[rows])
    solutions = concatenate(parts) if taps_move else driven.solve(scenarios, setpoints)
    progress("Solving the OPF", count, count)
    q_kvar, p_kw = channels.split(scenarios.der_kw, setpoints)
    solutions = replace(
        solutions,
        der_v_pu=solutions.der_v_pu[:, : channels.ders],
        loss_kw=solutions.loss_kw - (scenarios.der_kw - p_kw).sum(axis=1),
    )
    return Opf(q_kvar, solutions, ~limits.is_left(solutions.v_pu), p_kw)


def _optimise(
    plant: AnyPlant, scenarios: Scenarios, channels: Channels, limits: Limits, curvature: Matrix
) -> Matrix:
    """[S, K] setpoints. Here q stands for all the channels."""
    span, circles = channels.span, Circles(channels)
    unit_kw = np.trace(curvature) / len(span) or 1.0
    hessian = curvature / unit_kw
    # DERs that share a bus leave it singular. Added to the step, a ridge does not move the optimum.
    ridge = max(0.0, 1e-6 - np.linalg.eigvalsh(hessian)[0]) * np.eye(len(span))
    low, high = channels.limits(scenarios.der_kw)
    q_kvar = np.clip(channels.idle(scenarios.der_kw), low, high)
    retreat = high.copy()  # where to head if the power flow diverges: full support, or the last q
    active = np.arange(len(scenarios))
    expected = np.full((len(active), len(plant.nodes) + len(circles) + len(span)), np.inf)
    for done in range(_MAX_PASSES):
        model = plant.linearise(scenarios[active], q_kvar[active])
        gradient = model.dloss_dq * (span / unit_kw)
        found = np.hstack(
            [model.at.v_pu / _VOLTAGE_UNIT_PU, circles.excess(q_kvar[active]), gradient]
        )
        moving = np.abs(found - expected[active]).max(axis=1) > _TOLERANCE
        lost = active[~model.at.converged]
        lost = lost[np.abs((q_kvar - retreat)[lost] / span).max(axis=1) > 0.01]
        q_kvar[lost] = (q_kvar[lost] + retreat[lost]) / 2
        active, gradient, v_pu = active[moving], gradient[moving], model.at.v_pu[moving]
        if len(active):
            rows = model.dv_dq[moving] * (span / _VOLTAGE_UNIT_PU)
            down, up = (low - q_kvar)[active] / span, (high - q_kvar)[active] / span
            floor = np.maximum((limits.v_min_pu - v_pu) / _VOLTAGE_UNIT_PU, -UNBOUNDED)
            ceiling = np.minimum((limits.v_max_pu - v_pu) / _VOLTAGE_UNIT_PU, UNBOUNDED)
            programs = Programs(hessian + ridge, gradient, down, up, rows, floor, ceiling)
            if len(circles):
                programs = circles.added_to(programs, q_kvar[active], unit_kw)
            step = solve_programs(programs)
            change = np.hstack([(programs.rows @ step[:, :, None])[:, :, 0], step @ hessian])
            expected[active] = found[moving] + change
            retreat[active] = q_kvar[active]
            q_kvar[active] += step * span * (1.0 if done < _UNDAMPED_PASSES else 0.5)
        active = np.union1d(active, lost)
        if not len(active):
            break
    return np.asarray(np.clip(q_kvar, low, high))


def with_live_controls(
    plant: AnyPlant, scenarios: Scenarios, optimise: Callable[[Scenarios], Matrix]
) -> tuple[Matrix, list[Solutions]]:
    """What `optimise` gives at the taps that each step ends with, and the power flows in parts.

    Taps seldom move, so it optimises a stretch of steps at the present taps, keeps those before
    the first move, and goes on from there. The plant is left as the last step leaves it.
    """
    setpoints, solved = [], []
    start, length, answers = 0, 1, 0
    while start < len(scenarios):
        before, stretch = plant.switchgear, scenarios[start : start + length]
        if answers and stretch.lasts_s is not None:  # this step's time has passed already
            stretch = replace(stretch, lasts_s=np.r_[0.0, stretch.lasts_s[1:]])
        found = optimise(replace(stretch, taps=np.tile(before.positions, (len(stretch), 1))))
        plant.switchgear = before
        flows = plant.solve(stretch, found)
        assert flows.taps is not None
        moved = np.flatnonzero(flows.converged & (flows.taps != before.positions).any(axis=1))
        kept = int(moved[0]) if len(moved) else len(stretch)
        if kept == 0 and answers == _MOST_ANSWERS:
            kept = 1
        if kept < len(stretch):
            plant.switchgear = before
            flows = plant.solve(stretch[:kept], found[:kept]) if kept else flows
        if kept:
            setpoints.append(found[:kept])
            solved.append(flows)
            start, answers = start + kept, 0
        if len(moved) and moved[0] == kept:  # make the move, and optimise that step again
            plant.solve(stretch[kept : kept + 1], found[kept : kept + 1])
            answers += 1
        length = max(1, kept) if len(moved) else 2 * length
    return np.concatenate(setpoints), solved
