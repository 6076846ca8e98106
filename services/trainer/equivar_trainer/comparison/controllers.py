"""The controllers that can be compared, and how each is made and run."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from equivar.control import ieee1547
from equivar.control.curves import PiecewiseCurve
from equivar.control.fleet import Fleet, Ratings
from equivar.errors import CertificateError, InputError, suggestion
from equivar.plant.base import chunks
from equivar.progress import Progress, quiet
from equivar.simulation.certify import certify_curves
from equivar.simulation.results import Run, StepEnds, Tally
from equivar.study.model import Study
from equivar.study.spec import Method
from equivar_trainer.opf import solve_opf

CONTROLLERS = ("none", "ieee1547", "droop", "ieee1547-optimised", "paper", "closed-loop", "opf")


def known_controllers(names: Iterable[str]) -> tuple[str, ...]:
    """`names` once each, in the order of `CONTROLLERS`."""
    wanted = [name.lower().replace("optimized", "optimised") for name in names]
    for name in wanted:
        if name not in CONTROLLERS:
            raise InputError(
                f'there is no controller "{name}".{suggestion(name, CONTROLLERS)} '
                f"The controllers are {', '.join(CONTROLLERS)}."
            )
    return tuple(name for name in CONTROLLERS if name in wanted)


def without_events(study: Study) -> tuple[Study, tuple[str, ...]]:
    """The study on its profiles alone, which is all that the OPF sees, and a note if it differs."""
    if not study.spec.event:
        return study, ()
    note = "The study's events are left out, so that every controller meets the same conditions."
    return replace(study, spec=study.spec.model_copy(update={"event": ()})), (note,)


def make_fleet(name: str, study: Study, progress: Progress = quiet) -> Fleet:
    """The curves and ε of a controller other than the OPF, fitted now if they need fitting."""
    if name == "none":
        return Fleet.uncontrolled(study.ders)
    standard_epsilon = ieee1547.epsilon_for(ieee1547.DEFAULT_RESPONSE_S)
    if name == "ieee1547":
        return Fleet(study.ders, tuple(map(ieee1547.default_curve, study.ders)), standard_epsilon)
    if name == "droop":
        edges = np.array([study.band.v_min_pu, study.band.v_max_pu])
        limits = np.array([[der.q_max_kvar, der.q_min_kvar] for der in study.ders])
        curves = tuple(PiecewiseCurve(edges, q_kvar) for q_kvar in limits)
        try:
            return Fleet(study.ders, curves, certify_curves(study, curves).epsilon)
        except CertificateError:
            return Fleet(study.ders, curves, standard_epsilon)

    # These load torch, which the fixed curves above can do without.
    from equivar_trainer.breakpoints import fit_ieee1547
    from equivar_trainer.training import train

    if name == "ieee1547-optimised":
        return fit_ieee1547(study, progress)
    method: Method = "paper" if name == "paper" else "closed-loop"
    return train(study, method, progress=progress).fleet(study)


def run_opf(study: Study, *, keep_setpoints: bool = False, progress: Progress = quiet) -> Run:
    """The run profile with a central OPF setting every DER at every step."""
    plant, ratings, total = study.plant(), Ratings.of(study.ders), len(study.run)
    tally = Tally(study, plant.nodes, keep_setpoints)
    for steps in chunks(total, max(len(plant.nodes) * len(study.ders), 4000)):
        progress("Solving", steps.start, total)
        opf = solve_opf(plant, study.run[steps], ratings, study.band)
        at_once = np.zeros(len(opf.q_kvar), dtype=np.int64)
        tally.add(StepEnds(opf.solutions, opf.q_kvar, at_once, np.zeros_like(opf.q_kvar, bool)))
    progress("Solving", total, total)
    return tally.finish()
