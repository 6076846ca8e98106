"""The stress table in words and in cells."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from equivar.errors import listing
from equivar.metrics import Operations, amount, operations_of
from equivar.simulation.stress import DELAY_ROUNDS, DELAY_S, Stress, Trials
from equivar.study.spec import UncertaintySpec
from equivar_trainer.comparison import Comparison, Outcome
from equivar_trainer.comparison.controllers import described
from equivar_trainer.report.words import Clock, count, joined, opening

_HARMLESS_SHARE = 0.005
"""Of the run's steps: more time out of band than this, added by the errors, is fragility."""


def errors_text(uncertainty: UncertaintySpec) -> str:
    """As in `each meter within ±0.002 p.u. and the impedances within ±5 %`."""
    sizes = {
        "each meter within ±{:g} p.u.": uncertainty.meter_bias_pu,
        "the source within ±{:g} p.u.": uncertainty.source_pu,
        "the impedances within ±{:g} %": 100 * uncertainty.impedance_share,
    }
    return joined([text.format(size) for text, size in sizes.items() if size] or ["all errors 0"])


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


class StressColumn(NamedTuple):
    """Of the stress table. Its cells are by controller."""

    group: str
    """The kind of stress: "errors" or "delay". Empty for a column about both."""
    title: str
    unit: str
    heading: str
    """For a terminal."""
    cell: Callable[[str], str]
    is_outside: Callable[[str], bool]


def stress_table(comparison: Comparison) -> list[StressColumn]:
    assert comparison.stress is not None
    kinds = operations_of(comparison.outcomes["none"].run.controls)
    energy = "Loss + curtailed" if comparison.curtails else "Loss"
    return _columns(comparison.stress, kinds, f"{Clock.of(comparison.study).unit}s", energy)


def stress_cells(stress: Stress, name: str) -> list[str]:
    """The cells of those columns that every study has."""
    return [column.cell(name) for column in _columns(stress, (), "", "")]


def _columns(
    stress: Stress, kinds: Sequence[Operations], steps: str, energy: str
) -> list[StressColumn]:
    def column(
        group: str, title: str, unit: str, heading: str, text: Callable[[Trials], str]
    ) -> StressColumn:
        found = stress.errors if group == "errors" else stress.delay

        def cell(name: str) -> str:
            return text(found[name]) if name in found else "–"

        def is_outside(name: str) -> bool:
            counts_steps = text in (_mean_steps, _worst_steps)
            return counts_steps and name in found and found[name].worst_violation_steps > 0

        return StressColumn(group, title, unit, heading, cell, is_outside)

    def fault(title: str, names: Callable[[Trials], list[str]]) -> StressColumn:
        def cell(name: str) -> str:
            late = name in stress.delay and names(stress.delay[name])
            if names(stress.errors[name]):
                return "both" if late else "with errors"
            return "with delay" if late else "no"

        return StressColumn("", title, "", title, cell, lambda name: cell(name) != "no")

    return [
        column("errors", "Out of band", f"mean {steps}", "Mean", _mean_steps),
        column("errors", "At worst", steps, "Worst", _worst_steps),
        *(column("errors", k.title, "mean", k.title, partial(_operations, k)) for k in kinds),
        column("errors", "Deepest", "p.u.", "Depth", _depth),
        column("errors", energy, "mean kWh", "kWh", _kwh),
        column("delay", "Out of band", steps, "Late", _worst_steps),
        column("delay", "Deepest", "p.u.", "Depth", _depth),
        column("delay", energy, "kWh", "kWh", _kwh),
        fault("Oscillates", attrgetter("oscillating_ders")),
        *([fault("Hunts", attrgetter("hunting_controls"))] if kinds else []),
    ]


def hunting_lines(stress: Stress) -> list[str]:
    """Which controls hunted, for each controller under which any did."""
    hunting = {name: _hunting(stress, name) for name in stress.errors}
    return [f"Hunting under {name}: {listing(found)}." for name, found in hunting.items() if found]


def _hunting(stress: Stress, name: str) -> list[str]:
    both = (found[name] for found in (stress.errors, stress.delay) if name in found)
    return list(dict.fromkeys(control for trials in both for control in trials.hunting_controls))


def _mean_steps(trials: Trials) -> str:
    return f"{trials.mean_violation_steps:,.1f}"


def _worst_steps(trials: Trials) -> str:
    return f"{trials.worst_violation_steps:,}"


def _operations(kind: Operations, trials: Trials) -> str:
    return f"{getattr(trials, f'mean_{kind.name}'):,.1f}"


def _depth(trials: Trials) -> str:
    return f"{trials.deepest_excursion_pu:.4f}"


def _kwh(trials: Trials) -> str:
    return amount(trials.mean_loss_kwh + trials.mean_curtailed_kwh)


def is_fragile(stress: Stress, subject: Outcome) -> bool:
    """Whether errors or delay bring oscillation or hunting, or add much time out of band."""
    if subject.name not in stress.delay:
        return False
    both = stress.errors[subject.name], stress.delay[subject.name]
    swings = any(trials.oscillating_ders or trials.hunting_controls for trials in both)
    return swings or any(_harms(trials, subject) for trials in both)


def is_harmed(stress: Stress | None, outcome: Outcome) -> bool:
    """Whether errors add much to its time out of band."""
    drawn = stress.errors.get(outcome.name) if stress else None
    return drawn is not None and _harms(drawn, outcome)


def headline_caveat(stress: Stress | None, subject: Outcome, clock: Clock) -> str:
    """A further sentence for a headline that the errors would make misleading."""
    if stress is None or not is_harmed(stress, subject):
        return ""
    mean_steps = stress.errors[subject.name].mean_violation_steps
    return f" With errors, it is out for {clock.length(round(mean_steps))} on average."


def _harms(trials: Trials, subject: Outcome) -> bool:
    added = trials.mean_violation_steps - subject.run.violation_steps
    return added > max(_HARMLESS_SHARE * len(subject.run.times), 1)


def stress_points(comparison: Comparison, clock: Clock) -> list[str]:
    """What the verdict says of the subject under stress."""
    stress, subject = comparison.stress, comparison.subject
    if stress is None or subject.name not in stress.delay:
        return ["These figures are for perfect meters and no delay: no stress test was run."]
    points = [_errors_point(stress, subject, clock)]
    if subject.is_local:
        points.append(_delay_point(stress, subject, clock))
    if hunting := _hunting(stress, subject.name):
        points.append(f"Under stress, {listing(hunting)} hunted.")
    return points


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
