"""The OPF of a series of scenarios, with the taps held, set by it, or moved by their controls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from equivar.arrays import Flags, Matrix
from equivar.control.channels import Channels
from equivar.control.der import Band, Ratings
from equivar.control.limits import Limits
from equivar.control.panel import Panel
from equivar.plant.base import Plant, Scenarios, Solutions, chunks, concatenate
from equivar.progress import Progress, quiet
from equivar_trainer.channels import AnyPlant, driven_by
from equivar_trainer.opf.passes import Pace, Ranges, optimum
from equivar_trainer.opf.switching import with_free_taps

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
    *,
    free: Sequence[Panel] = (),
) -> Opf:
    """Minimise each scenario's loss over the DERs' q, with every node in its band.

    DERs with `curtail` may also give up p, and what they or a rating take counts as loss.
    Given the panels of the plant's controls as `free`, it also sets their taps and capacitors.
    Otherwise live controls that the scenarios do not hold answer its q as they would any other,
    row after row, and it answers their moves.
    """
    channels, limits = Channels.of(ratings, scenarios.der_kw), Limits.of(band)
    driven, span, count = driven_by(channels, plant), channels.span, len(scenarios)
    curvature = 2 * driven.linear_model().resistance * np.outer(span, span)

    def optimise(some: Scenarios) -> Matrix:
        ranges = Ranges.of(channels, some.der_kw)
        found = optimum(driven, some, ranges, limits, curvature, Pace())
        return channels.as_run(some.der_kw, found)

    setpoints, width = np.empty((count, len(span))), len(plant.nodes) * len(span)
    parts = []
    for rows in chunks(count, width):
        progress("Solving the OPF", rows.start, count)
        if free:
            held, setpoints[rows] = with_free_taps(
                driven, free, scenarios[rows], channels, limits, curvature
            )
            parts.append(driven.solve(held, setpoints[rows]))
        elif plant.switchgear.names and scenarios.taps is None:
            setpoints[rows], solved = with_live_controls(driven, scenarios[rows], optimise)
            parts += solved
        else:
            setpoints[rows] = optimise(scenarios[rows])
    solutions = concatenate(parts) if parts else driven.solve(scenarios, setpoints)
    progress("Solving the OPF", count, count)
    q_kvar, p_kw = channels.split(scenarios.der_kw, setpoints)
    solutions = replace(
        solutions,
        der_v_pu=solutions.der_v_pu[:, : channels.ders],
        loss_kw=solutions.loss_kw - (scenarios.der_kw - p_kw).sum(axis=1),
    )
    return Opf(q_kvar, solutions, ~limits.is_left(solutions.v_pu), p_kw)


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
