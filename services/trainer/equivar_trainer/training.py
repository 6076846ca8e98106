"""From a study to a certified bundle."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from equivar.arrays import Matrix
from equivar.bundle.onnx_curve import LearnedCurve, to_onnx
from equivar.bundle.runtime import OnnxCurve
from equivar.bundle.store import Bundle, make_bundle
from equivar.control.curves import BlendedCurve, PiecewiseCurve
from equivar.control.ratings import Ratings
from equivar.errors import InputError, suggestion
from equivar.progress import Progress, ambient_stage, quiet
from equivar.schema import validate
from equivar.study.certify import certify_curves
from equivar.study.model import Study
from equivar.study.spec import Method, TrainingSpec
from equivar_trainer.breakpoints import REACH_PU, ieee1547_shape
from equivar_trainer.fitting.closed_loop import Candidate, ClosedLoop
from equivar_trainer.fitting.least_squares import fit_points
from equivar_trainer.fitting.network import MonotoneNetwork, TwoInputNetwork
from equivar_trainer.fitting.pair import Pair, split_pair
from equivar_trainer.fitting.slopes import slope_caps
from equivar_trainer.fitting.surrogate import Knots
from equivar_trainer.fitting.threads import one_thread
from equivar_trainer.fitting.watt_network import watt_network
from equivar_trainer.opf import Opf, solve_opf
from equivar_trainer.scenarios import TrainingSet, training_set

_PAPER_NEURONS, _PAPER_EPOCHS, _PAPER_RATE = 200, 1000, 0.01
_PAPER_SHARPNESS = 0.08
"""A gain of about 200 per p.u. when a DER sees 0.06 p.u. of voltage."""
_NEURONS = 400
"""Centres about 2e-4 p.u. apart on a band of ±3 %, which is near what counts as a violation."""
_START_EPOCHS, _START_RATE = 40, 0.05
"""A rough fit to the OPF's points, which leaves no logit too far out for the closed loop."""
_EXPORT_TOLERANCE = 1e-9
"""Relative. Both sides work in float64, so anything more is a fault and not rounding."""


@one_thread()
def train(
    study: Study,
    method: Method | None = None,
    *,
    inputs: Sequence[str] | None = None,
    progress: Progress = quiet,
) -> Bundle:
    """Fit one curve per DER on the study's training profile, and certify the fleet.

    The closed-loop fit allows for the study's `[uncertainty]`. The run profile is never read.

    Args:
        study: From `load_study`.
        method: "closed-loop", or "paper" for least squares on OPF points, which reads v alone and
            takes the meters as exact. Default: the study's.
        inputs: ["v"], or ["v", "p"] for curves that also read their inverter's available power.
            Default: the study's.
        progress: Called with a stage's name, its units done and its units in all.

    Returns:
        The curves (p.u. to kvar) with their certificate, to pass to `simulate` or to `save`.

    Raises:
        InputError: For an unknown method or input.
        PowerFlowDivergedError: If no training step has a power flow.
        CertificateError: If the curves cannot be certified at the study's ε.

    Examples:
        >>> from equivar import load_study, simulate
        >>> from equivar_trainer import train
        >>> study = load_study("study.toml")
        >>> bundle = train(study, "paper")
        >>> simulate(study, bundle).violation_steps < simulate(study).violation_steps
        True
        >>> bundle.save("trained")
    """
    if inputs is not None:
        settings = study.spec.training.model_dump() | {"inputs": list(inputs)}
        training = validate(TrainingSpec, settings, "train")
        study = replace(study, spec=study.spec.model_copy(update={"training": training}))
    method = method or study.spec.training.method
    if method not in get_args(Method):
        raise InputError(f'there is no method "{method}".{suggestion(method, get_args(Method))}')
    with ambient_stage("Solving the training profile without control"):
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
    curves: tuple[LearnedCurve, ...]
    if method == "paper":
        network = _paper_network(study, points[0])
        fit_points(network, *points, _PAPER_EPOCHS, _PAPER_RATE, progress)
        curves, knots = network.curves(), network.knots()
        figures |= {"inputs": ["v"]}
    else:
        network = _closed_loop_network(study, points[0])
        fit_points(network, *points, _START_EPOCHS, _START_RATE, progress)
        chosen, standard = _fit_closed_loop(study, base, network, opf, progress)
        curves, knots = chosen.curves, chosen.knots
        figures |= {
            "inputs": list(study.spec.training.inputs),
            "fairness": study.spec.training.fairness,
            "held_out_violation_share": chosen.violation_share,
            "held_out_loss_kw": chosen.loss_kw,
            "ieee1547_held_out_violation_share": standard.violation_share,
            "ieee1547_held_out_loss_kw": standard.loss_kw,
        }
    _check_export(curves, knots, base.powers_kw())
    curves, watt_curves = split_pair(study.ders, curves)
    certificate = certify_curves(study, curves, study.spec.training.epsilon, watt_curves)
    certificate.require(certificate.epsilon, study.name)
    if method == "paper":  # the bundle records the uncertainty that its curves were fitted for
        study = replace(study, spec=study.spec.model_copy(update={"uncertainty": None}))
    return make_bundle(study, curves, certificate, method, figures, watt_curves)


def _fit_closed_loop(
    study: Study, base: TrainingSet, network: MonotoneNetwork, opf: Opf, progress: Progress
) -> tuple[Candidate[tuple[LearnedCurve, ...]], Candidate[tuple[PiecewiseCurve, ...]]]:
    """The chosen curves, and the optimised IEEE 1547 curves, whose likeness was a candidate too."""
    loop = ClosedLoop(study, base)
    standard = loop.choose(loop.fit(ieee1547_shape(study), progress, "Optimising IEEE 1547 curves"))
    shape: MonotoneNetwork | TwoInputNetwork | Pair[LearnedCurve] = network
    if "p" in study.spec.training.inputs:
        shape = TwoInputNetwork(network, base.powers_kw())
    if any(der.curtail for der in study.ders):
        shape = Pair(shape, watt_network(study, base, opf, _NEURONS))
    candidates = loop.fit(shape, progress, "Fitting in closed loop")
    shape.imitate(standard.curves)
    with ambient_stage("Choosing among the candidates"):
        likeness = loop.judge(shape, standard.price)
    most_share = loop.droop_share  # under errors, never tolerate more than the droop leaves
    candidates = [c for c in candidates if loop.cost_kw(c) <= loop.cost_kw(likeness)] + [likeness]
    if loop.choose(candidates, most_share) is likeness:
        refined = loop.fit(shape, progress, "Refining the IEEE 1547 curves", [standard.price])
        candidates += [c for c in refined if loop.cost_kw(c) <= loop.cost_kw(likeness)]
    return loop.choose(candidates, most_share), standard


def _paper_network(study: Study, v_pu: Matrix) -> MonotoneNetwork:
    """Centres over the OPF's voltages. Beyond them the curve stays flat."""
    lowest, highest = v_pu.min(axis=0), v_pu.max(axis=0)
    beyond = np.maximum(highest - lowest, 0.01) / 10
    layout = Ratings.of(study.ders), lowest - beyond, highest + beyond, slope_caps(study)
    return MonotoneNetwork(
        *layout, neurons=_PAPER_NEURONS, sharpness=_PAPER_SHARPNESS, full_range=False
    )


def _closed_loop_network(study: Study, v_pu: Matrix) -> MonotoneNetwork:
    """Centres over all that a meter can read in the band, and far enough beyond to reach a limit.

    So inside the band a curve can take any shape under its slope cap. It starts with its fall near
    the OPF's voltages `v_pu`, and so gives full support soon after them unless the fit objects.
    """
    band, ratings, caps = study.band, Ratings.of(study.ders), slope_caps(study)
    width = band.v_max_pu - band.v_min_pu
    bias_pu = study.spec.uncertainty.meter_bias_pu if study.spec.uncertainty else 0.0
    reach = bias_pu + np.minimum(ratings.span_kvar / caps, REACH_PU)
    layout = ratings, band.v_min_pu - reach, band.v_max_pu + reach, caps
    network = MonotoneNetwork(*layout, neurons=_NEURONS, sharpness=1.0, full_range=True)
    lowest, highest = np.clip([v_pu.min(axis=0), v_pu.max(axis=0)], band.v_min_pu, band.v_max_pu)
    beyond = np.maximum(highest - lowest, width / 5) / 2
    network.favour(lowest - beyond, highest + beyond, width / 50)
    return network


def _check_export(curves: tuple[LearnedCurve, ...], knots: Knots, powers_kw: Matrix) -> None:
    """See that the curves' ONNX files give what torch gave at the knots."""
    v_pu, q_kvar = (part.detach().numpy() for part in knots)
    parts_kvar = q_kvar.reshape(-1, *v_pu.shape)
    for n, curve in enumerate(curves):
        exported = OnnxCurve(to_onnx(curve))
        for part in range(len(parts_kvar) if isinstance(curve, BlendedCurve) else 1):
            p_kw = np.full_like(v_pu[n], powers_kw[n, part]) if exported.reads_power else None
            found = exported(v_pu[n], p_kw)
            error = np.abs(found - parts_kvar[part, n]).max()
            if not error <= _EXPORT_TOLERANCE * max(np.abs(found).max(), 1.0):
                raise ArithmeticError(f"an exported curve differs from torch by {error:g} kvar")
