"""From a study to a certified bundle."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from equivar.arrays import Matrix
from equivar.bundle.onnx_curve import to_onnx
from equivar.bundle.runtime import OnnxCurve
from equivar.bundle.store import Bundle, bundle_of
from equivar.control.certificate import Certificate
from equivar.control.curves import BlendedCurve
from equivar.control.fleet import Fleet
from equivar.errors import InputError, suggestion
from equivar.progress import Progress, ambient_stage, quiet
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
    tune: Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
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
        tune: "regulators", "capacitors" or both, to fit their settings too. Default: the study's.
        workers: Tune on this many local processes, with Dask. A script then needs
            `if __name__ == "__main__":`. By default it runs in this process, to the same bundle.
        scheduler: Tune on the workers of the Dask scheduler at this address.
        progress: Called with a stage's name, its units done and its units in all.

    Returns:
        The curves (p.u. to kvar) with their certificate and any tuned settings, to pass to
        `simulate` or to `save`.

    Raises:
        InputError: For an unknown method or input, or if there is nothing to tune.
        PowerFlowDivergedError: If no training step has a power flow.
        CertificateError: If the curves cannot be certified at the study's ε.
        ServiceError: If the scheduler cannot be reached, or is lost.

    Examples:
        >>> from equivar import load_study, simulate
        >>> from equivar_trainer import train
        >>> study = load_study("study.toml")
        >>> bundle = train(study, "paper")
        >>> simulate(study, bundle).violation_steps < simulate(study).violation_steps
        True
        >>> bundle.save("trained")
    """
    study = _with_options(study, method, inputs, tune)
    if study.spec.training.tune:
        trained = _fit_and_tune(study, workers, scheduler, progress)
    else:
        trained = _fit(study, progress)
    fitted_for = study if trained.allows_for_errors else study.with_spec(uncertainty=None)
    method = study.spec.training.method
    return bundle_of(fitted_for, trained.fleet, trained.certificate, method, trained.figures)


class _Trained(NamedTuple):
    fleet: Fleet
    certificate: Certificate
    figures: dict[str, Any]
    allows_for_errors: bool


@one_thread()
def _fit(study: Study, progress: Progress = quiet) -> _Trained:
    """The curves, under the settings that the study's controls have."""
    problem = Problem(study)
    fit = _METHODS[study.spec.training.method](problem, progress)
    _check_export(fit, problem.base.powers_kw())
    fleet, certificate = _certified(problem, Fleet.of_channels(study.ders, fit.curves, 1.0))
    figures = _figures(problem, progress) | fit.figures
    return _Trained(fleet, certificate, figures, fit.allows_for_errors)


def _fit_and_tune(
    study: Study, workers: int | None, scheduler: str | None, progress: Progress
) -> _Trained:
    """Settings, then curves, then settings again. Curves alone are fitted too, as those to beat."""
    from equivar_trainer.tuning import Tuner, check_tunable  # these need OpenDSS, and start Dask
    from equivar_trainer.workers import working

    check_tunable(study)
    with working(workers, scheduler, progress) as pool:
        tuner = Tuner(study, pool, progress)
        fitting_alone = pool.aside(_fit, tuner.study_at(tuner.home))
        first = tuner.under_droop()
        fitted = _fit(tuner.study_at(first), progress)
        with ambient_stage("Fitting curves alone, to compare with"):
            alone = fitting_alone()
        pairs = [(fitted, first), *((alone, start) for start in (first, *tuner.starts))]
        fleets = [tuner.fleet(each.fleet, start) for each, start in pairs]
        best, start = pairs[tuner.cheapest(fleets, alone.fleet)]
        refined = tuner.under(best.fleet, alone.fleet, start)
        fleet, certificate = _certified(Problem(tuner.study_at(refined)), best.fleet)
        is_better, figures = tuner.check(fleet, alone.fleet)
    chosen = best._replace(fleet=fleet, certificate=certificate) if is_better else alone
    return chosen._replace(figures=chosen.figures | figures)


def _certified(problem: Problem, fleet: Fleet) -> tuple[Fleet, Certificate]:
    """The fleet at its certified ε, with the settings of the problem's controls."""
    study = problem.study
    certificate = problem.coupling.certify(fleet, study.spec.training.epsilon)
    certificate.require(certificate.epsilon, study.name)
    return replace(fleet, epsilon=certificate.epsilon, tuning=study.tuning), certificate


def _with_options(
    study: Study, method: Method | None, inputs: Sequence[str] | None, tune: Sequence[str] | None
) -> Study:
    spec = study.spec.training
    if (method := method or spec.method) not in _METHODS:
        raise InputError(f'there is no method "{method}".{suggestion(method, _METHODS)}')
    given = {
        key: value for key, value in {"inputs": inputs, "tune": tune}.items() if value is not None
    }
    if given:
        spec = validate(TrainingSpec, spec.model_dump() | given, "train")
    return study.with_training(method=method, inputs=spec.inputs, tune=spec.tune)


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
