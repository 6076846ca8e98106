"""From a study to a certified bundle."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from equivar.arrays import Matrix
from equivar.bundle.onnx_curve import to_onnx
from equivar.bundle.runtime import OnnxCurve
from equivar.bundle.store import Bundle, bundle_of
from equivar.control.curves import BlendedCurve
from equivar.control.fleet import Fleet
from equivar.errors import InputError, suggestion
from equivar.progress import Progress, quiet
from equivar.schema import validate
from equivar.study.model import Study
from equivar.study.spec import CLOSED_LOOP, Method, TrainingSpec
from equivar_trainer.methods import Fit, closed_loop, one_thread, paper
from equivar_trainer.problem import Problem

_METHODS: dict[str, Callable[[Problem, Progress], Fit]] = {
    "paper": paper.fit,
    CLOSED_LOOP: closed_loop.fit,
}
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
    study = _with_options(study, method, inputs)
    problem, spec = Problem(study), study.spec.training
    fit = _METHODS[spec.method](problem, progress)
    _check_export(fit, problem.base.powers_kw())
    fleet = Fleet.of_channels(study.ders, fit.curves, 1.0)
    certificate = problem.coupling.certify(fleet, spec.epsilon)
    certificate.require(certificate.epsilon, study.name)
    fitted_for = study if fit.allows_for_errors else study.with_spec(uncertainty=None)
    figures = _figures(problem, progress) | fit.figures
    return bundle_of(fitted_for, fleet, certificate, spec.method, figures)


def _with_options(study: Study, method: Method | None, inputs: Sequence[str] | None) -> Study:
    spec = study.spec.training
    if (method := method or spec.method) not in _METHODS:
        raise InputError(f'there is no method "{method}".{suggestion(method, _METHODS)}')
    if inputs is not None:
        spec = validate(TrainingSpec, spec.model_dump() | {"inputs": list(inputs)}, "train")
    return study.with_training(method=method, inputs=spec.inputs)


def _figures(problem: Problem, progress: Progress) -> dict[str, Any]:
    """What the manifest says of the problem."""
    study = problem.study
    return {
        "profiles": study.train.profiles.label,
        "max_slope_kvar_per_pu": study.spec.training.max_slope_kvar_per_pu,
        "steps": len(study.train),
        "scenarios": len(problem.base),
        "diverged_steps": problem.base.diverged_steps,
        "infeasible_scenarios": int((~problem.opf(progress).feasible).sum()),
    }


def _check_export(fit: Fit, powers_kw: Matrix) -> None:
    """See that the curves' ONNX files give what torch gave at the knots."""
    v_pu, q_kvar = (part.detach().numpy() for part in fit.knots)
    parts_kvar = q_kvar.reshape(-1, *v_pu.shape)
    for n, curve in enumerate(fit.curves):
        exported = OnnxCurve(to_onnx(curve))
        for part in range(len(parts_kvar) if isinstance(curve, BlendedCurve) else 1):
            p_kw = np.full_like(v_pu[n], powers_kw[n, part]) if exported.reads_power else None
            found = exported(v_pu[n], p_kw)
            error = np.abs(found - parts_kvar[part, n]).max()
            if not error <= _EXPORT_TOLERANCE * max(np.abs(found).max(), 1.0):
                raise ArithmeticError(f"an exported curve differs from torch by {error:g} kvar")
