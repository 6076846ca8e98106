"""The stress table in words and in cells."""

from equivar.errors import listing
from equivar.metrics import amount
from equivar.simulation.stress import DELAY_ROUNDS, DELAY_S, Stress, Trials
from equivar.study.spec import UncertaintySpec
from equivar_trainer.comparison import Comparison, Outcome
from equivar_trainer.comparison.controllers import described
from equivar_trainer.report.words import Clock, count, opening

_HARMLESS_SHARE = 0.005
"""Of the run's steps: more time out of band than this, added by the errors, is fragility."""


def errors_text(uncertainty: UncertaintySpec) -> str:
    """As in `each meter within ±0.002 p.u. and the impedances within ±5 %`."""
    sizes = {
        "each meter within ±{:g} p.u.": uncertainty.meter_bias_pu,
        "the source within ±{:g} p.u.": uncertainty.source_pu,
        "the impedances within ±{:g} %": 100 * uncertainty.impedance_share,
    }
    *first, last = [text.format(size) for text, size in sizes.items() if size] or ["all errors 0"]
    return f"{', '.join(first)} and {last}" if first else last


def method_text(stress: Stress) -> str:
    origin = (
        "the study's [uncertainty]"
        if stress.stated
        else "the defaults, as the study has no [uncertainty]"
    )
    return (
        f"{count(stress.draws, 'seeded draw')} of constant errors, with "
        f"{errors_text(stress.uncertainty)} ({origin})"
    )


def stress_cells(stress: Stress, name: str) -> list[str]:
    """Mean and worst violations, excursion and loss with errors; then the same of the late run.

    The loss includes any curtailment.
    """
    drawn, late = stress.errors[name], stress.delay.get(name)
    cells = [f"{drawn.mean_violation_steps:,.1f}", f"{drawn.worst_violation_steps:,}"]
    cells += _depth_and_loss(drawn)
    if late is None:
        cells += ["–"] * 3
    else:
        cells += [f"{late.worst_violation_steps:,}", *_depth_and_loss(late)]
    if drawn.oscillating_ders:
        return [*cells, "both" if late and late.oscillating_ders else "with errors"]
    return [*cells, "with delay" if late and late.oscillating_ders else "no"]


def _depth_and_loss(trials: Trials) -> list[str]:
    return [f"{trials.deepest_excursion_pu:.4f}", _kwh(trials)]


def _kwh(trials: Trials) -> str:
    return amount(trials.mean_loss_kwh + trials.mean_curtailed_kwh)


def is_fragile(stress: Stress, subject: Outcome) -> bool:
    """Whether errors or delay make it oscillate, or add much to its time out of band."""
    if subject.name not in stress.delay:
        return False
    both = stress.errors[subject.name], stress.delay[subject.name]
    return any(trials.oscillating_ders or _harms(trials, subject) for trials in both)


def headline_caveat(stress: Stress | None, subject: Outcome, clock: Clock) -> str:
    """A further sentence for a headline that the errors would make misleading."""
    drawn = stress.errors.get(subject.name) if stress else None
    if drawn is None or not _harms(drawn, subject):
        return ""
    return (
        f" With errors, it is out for {clock.length(round(drawn.mean_violation_steps))} on average."
    )


def _harms(trials: Trials, subject: Outcome) -> bool:
    added = trials.mean_violation_steps - subject.run.violation_steps
    return added > max(_HARMLESS_SHARE * len(subject.run.times), 1)


def stress_points(comparison: Comparison, clock: Clock) -> list[str]:
    """What the verdict says of the subject under stress."""
    stress, subject = comparison.stress, comparison.subject
    if stress is None or subject.name not in stress.delay:
        return ["These figures are for perfect meters and no delay: no stress test was run."]
    return [_errors_point(stress, subject, clock), _delay_point(stress, subject, clock)]


def _errors_point(stress: Stress, subject: Outcome, clock: Clock) -> str:
    own = stress.errors[subject.name]
    text = f"With {errors_text(stress.uncertainty)}, {described(subject.name).phrase} "
    if not own.worst_violation_steps:
        text += f"holds the band in all of {count(stress.draws, 'draw')}"
    else:
        text += (
            f"is out of band for {own.mean_violation_steps:,.1f} {clock.unit}s on average and "
            f"{own.worst_violation_steps:,} at worst in {count(stress.draws, 'draw')}, by up to "
            f"{own.deepest_excursion_pu:.4f} p.u."
        )
    text += f", at {_kwh(own)} kWh."
    if own.oscillating_ders:
        text += f" {listing(own.oscillating_ders)} oscillated in some draws."
    best = min(stress.delay, key=lambda name: stress.errors[name].mean_violation_steps)
    rival = stress.errors[best]
    if rival.mean_violation_steps < own.mean_violation_steps:
        text += (
            f" {opening(described(best).phrase)} is then out for less: "
            f"{rival.mean_violation_steps:,.1f} on average, at {_kwh(rival)} kWh."
        )
        if described(subject.name).is_trained and not stress.stated:
            text += " An [uncertainty] table in the study trains for such errors."
    return text


def _delay_point(stress: Stress, subject: Outcome, clock: Clock) -> str:
    late = stress.delay[subject.name]
    outside = f"is out of band for {clock.length(late.worst_violation_steps)}"
    text = f"With readings {DELAY_S:g} s late, it "
    if not late.oscillating_ders:
        band = outside if late.worst_violation_steps else "holds the band"
        return f"{text}does not oscillate, and {band}."
    advice = "It needs a smaller ε." if subject.fleet else "It needs smaller steps."
    if described(subject.name).is_trained:
        advice = f"Train with --delay-rounds {DELAY_ROUNDS} to be certified for that."
    return f"{text}oscillates at {listing(late.oscillating_ders)}, and {outside}. {advice}"
