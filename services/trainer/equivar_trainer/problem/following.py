"""What live controls do through the training profile, under curves that are being fitted."""

from collections.abc import Sequence
from contextlib import suppress

from equivar.control.curves import Curve
from equivar.control.fleet import Fleet
from equivar.errors import CertificateError
from equivar.simulation.results import Run
from equivar.simulation.simulate import follow_controls
from equivar_trainer.problem import Problem

_FOLLOWING_EPSILON = 0.02
"""Slow enough for curves that have no certificate."""


def follow(problem: Problem, curves: Sequence[Curve]) -> Run | None:
    """With a curve for each channel, at their certified ε. None if no control is live."""
    if problem.base.scenarios.taps is None:
        return None
    study = problem.study
    fleet = Fleet.of_channels(study.ders, curves, _FOLLOWING_EPSILON)
    with suppress(CertificateError):  # a droop, or a bundle's curves, can be too steep for any ε
        fleet = fleet.with_epsilon(problem.coupling.certify(fleet).epsilon)
    return follow_controls(study, study.train, fleet, plant=problem.plants.get())
