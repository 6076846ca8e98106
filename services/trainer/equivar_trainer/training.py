"""From a study to a certified bundle."""

from typing import Any, get_args

import numpy as np

from equivar.arrays import Matrix
from equivar.bundle.onnx_curve import to_onnx
from equivar.bundle.runtime import OnnxCurve
from equivar.bundle.store import Bundle, make_bundle
from equivar.control.curves import TanhCurve
from equivar.control.fleet import Ratings
from equivar.errors import InputError, suggestion
from equivar.progress import Progress, quiet
from equivar.simulation.certify import certify_curves
from equivar.study.model import Study
from equivar.study.spec import Method
from equivar_trainer.fitting.closed_loop import fit_closed_loop
from equivar_trainer.fitting.least_squares import fit_points
from equivar_trainer.fitting.network import MonotoneNetwork
from equivar_trainer.fitting.slopes import slope_caps
from equivar_trainer.fitting.surrogate import Knots
from equivar_trainer.fitting.threads import one_thread
from equivar_trainer.opf import solve_opf
from equivar_trainer.scenarios import training_set

_PAPER_NEURONS, _PAPER_EPOCHS, _PAPER_RATE = 200, 1000, 0.01
_PAPER_SHARPNESS = 0.08
"""A gain of about 200 per p.u. when a DER sees 0.06 p.u. of voltage."""
_NEURONS = 400
_EXPORT_TOLERANCE = 1e-9


@one_thread()
def train(study: Study, method: Method | None = None, *, progress: Progress = quiet) -> Bundle:
    """Fit one curve per DER on the study's training profile, and certify the fleet."""
    method = method or study.spec.training.method
    if method not in get_args(Method):
        raise InputError(f'there is no method "{method}".{suggestion(method, get_args(Method))}')
    base = training_set(study)
    opf = solve_opf(study.plant(), base.scenarios, Ratings.of(study.ders), study.band, progress)
    solved = opf.solutions.converged
    points = opf.solutions.der_v_pu[solved], opf.q_kvar[solved], base.weights[solved]
    figures: dict[str, Any] = {
        "profiles": study.train.profiles.label,
        "max_slope_kvar_per_pu": study.spec.training.max_slope_kvar_per_pu,
        "steps": len(study.train),
        "scenarios": len(base),
        "diverged_steps": base.diverged_steps,
        "infeasible_scenarios": int((~opf.feasible).sum()),
    }
    if method == "paper":
        network = _paper_network(study, points[0])
        fit_points(network, *points, _PAPER_EPOCHS, _PAPER_RATE, progress)
        curves, knots = network.curves(), network.knots()
    else:
        network = _closed_loop_network(study, points[0])
        fit_points(network, *points, 40, 0.05, progress)
        chosen = fit_closed_loop(study, base, network, progress, "Fitting in closed loop")
        curves, knots = chosen.curves, chosen.knots
        figures["held_out_violation_share"] = chosen.violation_share
    _check_export(curves, knots, network.span.tolist())
    certificate = certify_curves(study, curves, study.spec.training.epsilon)
    certificate.require(certificate.epsilon, study.name)
    return make_bundle(study, curves, certificate, method, figures)


def _paper_network(study: Study, v_pu: Matrix) -> MonotoneNetwork:
    """Centres over the OPF's voltages. Beyond them the curve stays flat."""
    lowest, highest = v_pu.min(axis=0), v_pu.max(axis=0)
    beyond = np.maximum(highest - lowest, 0.01) / 10
    layout = Ratings.of(study.ders), lowest - beyond, highest + beyond, slope_caps(study)
    return MonotoneNetwork(
        *layout, neurons=_PAPER_NEURONS, sharpness=_PAPER_SHARPNESS, full_range=False
    )


def _closed_loop_network(study: Study, v_pu: Matrix) -> MonotoneNetwork:
    """Centres over the OPF's voltages and on toward the band's edges, to reach full support."""
    band = study.band
    width = band.v_max_pu - band.v_min_pu
    lowest, highest = np.clip([v_pu.min(axis=0), v_pu.max(axis=0)], band.v_min_pu, band.v_max_pu)
    beyond = np.maximum(highest - lowest, width / 5) / 2
    first = np.maximum(lowest - beyond, band.v_min_pu - width / 20)
    last = np.minimum(highest + beyond, band.v_max_pu + width / 20)
    layout = Ratings.of(study.ders), first, last, slope_caps(study)
    return MonotoneNetwork(*layout, neurons=_NEURONS, sharpness=1.0, full_range=True)


def _check_export(curves: tuple[TanhCurve, ...], knots: Knots, spans_kvar: list[float]) -> None:
    """See that the curves' ONNX files give what torch gave at the knots."""
    v_pu, q_kvar = (part.detach().numpy() for part in knots)
    for curve, v, q, span in zip(curves, v_pu, q_kvar, spans_kvar, strict=True):
        error = np.abs(OnnxCurve(to_onnx(curve))(v) - q).max()
        if not error <= _EXPORT_TOLERANCE * span:
            raise ArithmeticError(f"an exported curve differs from torch by {error:g} kvar")
