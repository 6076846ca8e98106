"""Curves of a few breakpoints, optimised in closed loop."""

from dataclasses import replace

from equivar.control import ieee1547
from equivar.control.curves import BlendedCurve, PiecewiseCurve
from equivar.control.fleet import Fleet
from equivar.errors import InputError
from equivar.progress import Progress, quiet
from equivar.study.model import Study
from equivar_trainer.methods import one_thread
from equivar_trainer.methods.closed_loop import ClosedLoop
from equivar_trainer.problem import Problem
from equivar_trainer.problem.following import follow
from equivar_trainer.shapes import Stack
from equivar_trainer.shapes.breakpoints import nearest_shape, standard_shape


@one_thread()
def fit_ieee1547(
    study: Study, progress: Progress = quiet, *, for_export: bool = False, like: Fleet | None = None
) -> Fleet:
    """Four points per DER, and an ε, all inside the ranges that IEEE 1547-2018 allows.

    The voltages are absolute, and Vref is midway between V2 and V3.
    `for_export` is as in `Problem`. `like` is a fleet that these curves are to replace.
    """
    problem = Problem(study, for_export=for_export)
    fleet = _fit(problem, standard_shape(problem), like, progress, "Optimising IEEE 1547 curves")
    fastest = ieee1547.epsilon_for(ieee1547.RESPONSE_RANGE_S[0])
    slowest = ieee1547.epsilon_for(ieee1547.longest_response_s(fleet.curtails))
    return fleet.with_epsilon(min(max(fleet.epsilon, slowest), fastest))


@one_thread()
def reduce_fleet(
    study: Study, fleet: Fleet, points: int, progress: Progress = quiet, *, for_export: bool = False
) -> Fleet:
    """`points` breakpoints per DER: first the nearest to the fleet's curves, then optimised.

    The result reads v alone. A curve that also reads p starts from its shape at its mean power.
    It is fitted with the fleet's `tuning` made, and keeps that.
    """
    if points < 2:
        raise InputError(f"a curve needs at least 2 points, not {points}.")
    problem = Problem(study.curtailing_as(fleet).tuned(fleet.tuning), for_export=for_export)
    mean_kw = problem.base.weights @ problem.base.scenarios.der_kw
    curves = [
        curve.at_power(mean_kw[der]) if isinstance(curve, BlendedCurve) else curve
        for curve, der in zip(fleet.all_curves, fleet.channels.readers, strict=True)
    ]
    shape, stage = nearest_shape(problem, curves, points), f"Optimising {points}-point curves"
    return replace(_fit(problem, shape, fleet, progress, stage), ders=study.ders)


def _fit(
    problem: Problem,
    shape: Stack[PiecewiseCurve],
    like: Fleet | None,
    progress: Progress,
    stage: str,
) -> Fleet:
    """Tuned settings suit the curves that they were tuned with, and the fit sees no operations.

    So it is then held to what `like` does on the training profile, and may also stay at its start.
    """
    study = problem.study
    keeping = follow(problem, like.all_curves) if like and study.tuning else None
    loop = ClosedLoop(problem, keeping)
    unfitted = [loop.judge(shape, 0.0)] if keeping else []
    chosen = loop.choose([*unfitted, *loop.fit(shape, progress, stage)])
    fleet = replace(Fleet.of_channels(study.ders, chosen.curves, 1.0), tuning=study.tuning)
    return fleet.with_epsilon(problem.coupling.certify(fleet).epsilon)
