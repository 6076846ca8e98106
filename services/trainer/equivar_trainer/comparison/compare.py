"""Runs a study under each controller, and measures each against the OPF."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from equivar.bundle.store import Bundle
from equivar.control.controller import ControllerSource, controllers_for, feeder_tuning, fresh
from equivar.control.fleet import Fleet
from equivar.control.inverter import AS_IS
from equivar.control.own_curves import CurtailedCurve
from equivar.control.panel import Tuning
from equivar.errors import CertificateError, InputError, PowerFlowDivergedError
from equivar.progress import Progress, quiet
from equivar.simulation.results import Run
from equivar.simulation.simulate import Control, resolved, simulate, under
from equivar.simulation.stress import Stress, draws_for, stress
from equivar.study.as_is import AsIs, as_is
from equivar.study.certify import coupling_of, is_proved_stable
from equivar.study.model import Study
from equivar.study.spec import CLOSED_LOOP, Method
from equivar_trainer.comparison.controllers import (
    BOTH,
    BUNDLE,
    COMPARED,
    FAIR,
    LEAST,
    OWN_CONTROLS,
    TUNED,
    TUNING,
    VARIANTS,
    WithOldName,
    check_user_name,
    code_notes,
    default_controllers,
    known_controllers,
    make_fleet,
    without_events,
)
from equivar_trainer.comparison.outcomes import Comparison, Outcome
from equivar_trainer.comparison.reach import out_of_reach, run_opf
from equivar_trainer.comparison.tuned import Search, fleet_of, is_tuned, untunable, with_tune


def compare(
    study: Study,
    controllers: Iterable[str] | None = None,
    bundles: Sequence[Bundle] = (),
    progress: Progress = quiet,
    *,
    draws: int | None = None,
    own: Mapping[str, Control] | None = None,
    fairness: float | None = None,
    tune: Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Comparison:
    """Run the study's run profile under several controllers, under no control and under the OPF.

    `as-is` runs too where it differs from no control, and is then the baseline. The study's events
    are left out, and so is a controller that cannot be fitted, each with a note.

    Args:
        study: From `load_study`.
        controllers: Names such as "ieee1547", "droop" and "closed-loop"; `equivar compare --help`
            lists them all. Default: those that suit the study.
        bundles: Each is run too, in place of training by its method. A tuned closed-loop one runs
            as "closed-loop-tuned".
        progress: Called with a stage's name, its units done and its units in all.
        draws: Every local controller is stressed with this many draws of the study's errors, and
            with a delay. By default the study's size sets it; 0 leaves the stress test out.
        own: Controllers of your own by name, as in `{"mine": MyController}`: anything that
            `simulate` takes. Each run gets new copies. The verdict is about the last.
        fairness: Adds a closed-loop fit with that setting, above 0 and at most 1. Beside any fit
            with fairness there is one with none, to show what it costs.
        tune: "regulators", "capacitors" or both, for the controllers "tuned" and
            "closed-loop-tuned", which then run by default. Default: the study's, or else that of
            a tuned bundle.
        workers: Tune on this many local processes, as `train` does. Default: in this process.
        scheduler: Tune on the workers of the Dask scheduler at this address.

    Returns:
        Each controller's run, to read with `summary()` or to pass to `write_report`.

    Raises:
        InputError: For an unknown controller, or a bundle or controller that does not fit, or
            nothing to tune.
        ServiceError: If the scheduler cannot be reached, or is lost.

    Examples:
        >>> from equivar import load_bundle, load_study
        >>> from equivar_trainer import compare
        >>> mine = {"mine": load_bundle("models")}
        >>> comparison = compare(load_study("study.toml"), ["ieee1547"], own=mine, draws=0)
        >>> list(comparison.outcomes)
        ['none', 'ieee1547', 'mine', 'opf']
    """
    user_controls = {
        name: _checked_control(name, control, study) for name, control in (own or {}).items()
    }
    in_python = not all(isinstance(each, Fleet) for each in user_controls.values())
    draws = draws_for(study, draws, in_python=in_python)
    study, left_out = without_events(study)
    notes = [*study.notes, *left_out]
    given = _fleets(study, bundles)
    wanted = study.spec.uncertainty
    notes += [
        f"Bundle {bundle.manifest.id} was not trained for the study's [uncertainty]."
        for bundle in bundles
        if wanted and any(size > bundle.manifest.uncertainty.get(key, 0) for key, size in wanted)
    ]
    is_asked = bool(tune or study.spec.training.tune or controllers is not None)
    study = with_tune(study, tune, bundles)
    controllers = default_controllers(study) if controllers is None else controllers
    chosen = {*known_controllers(controllers, also=[OWN_CONTROLS]), *given}
    searched = [name for name in TUNING if name in chosen and name not in given]
    if searched and (cause := untunable(study)):
        if is_asked:  # and not just suggested by a bundle, which runs on any feeder that it fits
            raise InputError(cause)
        notes += [f"{name} is left out. In {cause}" for name in searched]
        chosen -= set(searched)
    if tune and not searched:
        notes.append(f"Nothing is tuned here: that takes the controller {TUNED} or {BOTH}.")
    shares = fairness_rows(study, chosen, bundles, fairness)
    chosen |= set(shares)
    models_own = as_is(study)
    if OWN_CONTROLS in chosen and not models_own.curved:
        notes += models_own.notes or [
            f"{OWN_CONTROLS} is left out: no DER has a curve of the model's."
        ]
    # These go first, so that a fault in a user's code shows before any training.
    user_runs = {
        name: simulate(study, fresh(each), keep_setpoints=True, progress=_labelled(progress, name))
        for name, each in user_controls.items()
    }
    opf = run_opf(study, keep_setpoints=True, progress=_labelled(progress, "opf"))
    idle = simulate(study, keep_setpoints=True, progress=_labelled(progress, "none"))
    outcomes = {"none": _outcome("none", idle, opf)}
    if models_own.differs or AS_IS in chosen:
        run = simulate(study, models_own, keep_setpoints=True, progress=_labelled(progress, AS_IS))
        outcomes[AS_IS] = _own_outcome(AS_IS, models_own, {}, run, opf)
    search = Search(workers, scheduler)
    if TUNED in chosen:
        report = _labelled(progress, TUNED)
        tuning = search.alone(models_own, report).tuning
        run = simulate(study.tuned(tuning), models_own, keep_setpoints=True, progress=report)
        outcomes[TUNED] = _own_outcome(TUNED, models_own, tuning, run, opf)
    for name in (name for name in COMPARED if name in chosen - {"none", AS_IS, TUNED, "opf"}):
        report = _labelled(progress, name)
        notes += code_notes(name, study)
        try:
            fleet = given.get(name) or _fitted(name, study, shares, search, report)
        except (CertificateError, PowerFlowDivergedError) as error:
            notes.append(f"{name} is left out, because it could not be fitted: {error}")
            continue
        run = simulate(study, fleet, keep_setpoints=True, progress=report)
        outcomes[name] = _local_outcome(name, study, fleet, run, opf)
    for name, run in user_runs.items():
        outcomes[name] = _local_outcome(name, study, user_controls[name], run, opf)
    reach = out_of_reach(opf, (outcome.run for outcome in outcomes.values()), study)
    outcomes["opf"] = Outcome("opf", opf, 0.0)
    for name, outcome in outcomes.items():
        notes += [f"{name}: {text}" for text in outcome.run.warnings if text not in study.notes]
    stressed = _stressed(study, outcomes, user_controls, models_own, draws, progress)
    if stressed and any(
        t.diverged_steps for t in (*stressed.errors.values(), *stressed.delay.values())
    ):
        notes.append(
            "Under stress, the power flow diverges at some steps. They count as out of band, and "
            "add no excursion or loss."
        )
    by_name = WithOldName(outcomes) if models_own.curved else outcomes
    if stressed and models_own.curved:
        errors, delay = WithOldName(stressed.errors), WithOldName(stressed.delay)
        stressed = replace(stressed, errors=errors, delay=delay)
    return Comparison(study, by_name, reach, tuple(notes), stressed, shares, models_own.baseline)


def _fleets(study: Study, bundles: Sequence[Bundle]) -> dict[str, Fleet]:
    """By controller name."""
    fleets = {}
    for bundle in bundles:
        if (name := _name_of(bundle)) in fleets:
            raise InputError(f'two of the bundles would both be the controller "{name}". Give one.')
        fleets[name] = bundle.fleet(study)
    return fleets


def _name_of(bundle: Bundle) -> str:
    """That of the controller which would make it, or `bundle` if none would."""
    method = bundle.manifest.method
    if is_tuned(bundle):
        return BOTH if method == CLOSED_LOOP else BUNDLE
    return method if method in get_args(Method) else BUNDLE


def _fitted(
    name: str, study: Study, shares: Mapping[str, float], search: Search, progress: Progress
) -> Fleet:
    if name == BOTH:
        return search.with_curves(study, progress)
    if name in VARIANTS:
        return make_fleet(CLOSED_LOOP, with_fairness(study, shares[name]), progress)
    return make_fleet(name, study, progress)


def _stressed(
    study: Study,
    outcomes: Mapping[str, Outcome],
    user_controls: Mapping[str, Fleet | ControllerSource],
    own: AsIs,
    draws: int,
    progress: Progress,
) -> Stress | None:
    """Each local or tuned controller, beside the feeder as it is. None if there is no such one."""
    fleets: dict[str, Fleet | ControllerSource] = {}
    for name, outcome in outcomes.items():
        if name == TUNED:
            fleets[name] = replace(fleet_of(own), tuning=outcome.tuning)
        elif (control := user_controls.get(name, outcome.fleet)) is not None:
            fleets[name] = control
    if not fleets or not draws:
        return None
    return stress(
        study, {AS_IS: fleet_of(own), **fleets} if own.differs else fleets, draws, progress
    )


def _checked_control(name: str, control: Control, study: Study) -> Fleet | ControllerSource:
    """A user's controller, checked before any work is done."""
    check_user_name(name)
    try:
        checked = resolved(control, study)
        if checked is None:
            raise InputError("it is None. No control is always compared, as `none`.")
        if not isinstance(checked, Fleet):
            controllers_for(fresh(checked), [der.id for der in study.ders])
    except InputError as error:
        raise InputError(*(f'controller "{name}": {cause}' for cause in error.problems)) from None
    return checked


def _local_outcome(
    name: str, study: Study, control: Fleet | ControllerSource, run: Run, opf: Run
) -> Outcome:
    outcome = _outcome(name, run, opf)
    if not isinstance(control, Fleet):
        tuning = feeder_tuning(controllers_for(fresh(control), [der.id for der in study.ders]))
        return replace(outcome, run=run, tuning=tuning)  # the report draws its setpoints
    study, outcome = under(control, study), replace(outcome, tuning=control.tuning)
    certificate = coupling_of(study).certify(control, control.epsilon)
    is_proved = is_proved_stable(study, control) if np.ptp(control.epsilons) else None
    return replace(outcome, fleet=control, certificate=certificate, pair_is_proved=is_proved)


def _own_outcome(name: str, own: AsIs, tuning: Tuning, run: Run, opf: Run) -> Outcome:
    """The certificate is for curves that never rise, as one that reads a curtailed p can."""
    fleet = own.fleet and replace(own.fleet, tuning=tuning)
    if fleet and not any(isinstance(curve, CurtailedCurve) for curve in fleet.curves):
        return _local_outcome(name, own.study, fleet, run, opf)
    return replace(_outcome(name, run, opf), fleet=fleet, tuning=tuning)


def _outcome(name: str, run: Run, opf: Run) -> Outcome:
    assert run.q_kvar is not None and opf.q_kvar is not None
    gap = (run.q_kvar - opf.q_kvar)[run.converged & opf.converged]
    distance = float(np.sqrt(np.mean(gap**2))) if len(gap) else None
    return Outcome(name, replace(run, q_kvar=None, der_v_pu=None, p_kw=None), distance)


def _labelled(progress: Progress, name: str) -> Progress:
    return lambda stage, done, total: progress(f"{name}: {stage}", done, total)


def fairness_rows(
    study: Study, chosen: Collection[str], bundles: Sequence[Bundle], wanted: float | None
) -> dict[str, float]:
    """The fairness of each closed-loop fit to compare, from 0 up. Empty if they would be one."""
    can_curtail = any(der.curtail for der in study.ders)
    if wanted is not None and not 0 < wanted <= 1:
        raise InputError(f"the fairness to compare must be above 0 and at most 1, not {wanted:g}.")
    if wanted is not None and not can_curtail:
        raise InputError("fairness shares out curtailment, so a DER needs curtail = true.")
    names = {0.0: LEAST} | ({wanted: FAIR} if wanted else {})
    if CLOSED_LOOP in chosen:
        own = study.spec.training.fairness
        for bundle in bundles:
            if _name_of(bundle) == CLOSED_LOOP:
                own = float(bundle.manifest.training.get("fairness", 0.0))
        names[own] = CLOSED_LOOP
    if len(names) == 1 or not can_curtail:
        return {}
    return {names[share]: share for share in sorted(names)}


def with_fairness(study: Study, fairness: float) -> Study:
    return study.with_training(fairness=fairness)
