"""What a comparison comes to, in a few plain sentences."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from equivar.errors import listing
from equivar.metrics import amount
from equivar.study.invented import invented_solar
from equivar_trainer.comparison import Comparison, Outcome
from equivar_trainer.comparison.controllers import VARIANTS, described
from equivar_trainer.report.fragility import headline_caveat, is_fragile, stress_points
from equivar_trainer.report.loading import overload_point
from equivar_trainer.report.payers import percent, worst_share
from equivar_trainer.report.words import Clock, count, energy_name, opening

Tone = Literal["good", "mixed", "bad"]

_UNDER_OPF = "under the central OPF"
_SAME_LOSS = 0.001
"""Losses nearer than this share do not rank two controllers."""


@dataclass(frozen=True)
class Verdict:
    headline: str
    tone: Tone
    points: tuple[str, ...]


def verdict(comparison: Comparison) -> Verdict:
    clock, subject = Clock.of(comparison.study), comparison.subject
    baseline, opf = comparison.outcomes[comparison.baseline.name], comparison.outcomes["opf"]
    condition = comparison.baseline.condition
    if not any(outcome.run.converged.any() for outcome in comparison.outcomes.values()):
        advice = "Check the units of the loads and impedances with `equivar check`."
        return Verdict("The power flow diverges at every step.", "bad", (advice,))
    headline, tone = _headline(subject, baseline, condition, clock)
    energy = energy_name(comparison.curtails)
    points = [
        _reach(comparison, clock),
        _loss(subject, {condition: baseline, _UNDER_OPF: opf}, energy),
    ]
    points += curtailment_points(comparison)
    if subject.is_local:
        # The same fit at another fairness is a choice, not a rival.
        local = [o for o in comparison.local if o is subject or o.name not in VARIANTS]
        better = _better(subject, local)
        shaky = not subject.certified or subject.run.oscillating_ders
        fragile = comparison.stress and is_fragile(comparison.stress, subject)
        headline += headline_caveat(comparison.stress, subject, clock) if tone != "bad" else ""
        outdone = better or _better(subject, [baseline])
        tone = "mixed" if (outdone or shaky or fragile) and tone == "good" else tone
        points.insert(1, _rivals(subject, better, local, clock, energy))
        points += [*stress_points(comparison, clock), _stability(subject)]
    if overload := overload_point(comparison):
        tone = "mixed" if tone == "good" else tone
        points.insert(0, overload)
    points.append(_switching(subject, baseline, condition))
    if diverged := max(int((~o.run.converged).sum()) for o in comparison.outcomes.values()):
        points.append(
            f"The power flow diverges for up to {clock.length(diverged)}. Those count as out of "
            "band and add no loss, so the losses understate."
        )
    train, run = comparison.study.train.profiles, comparison.study.run.profiles
    if train.label == run.label and np.isin(run.times, train.times).any():
        points.append("The run uses the training profile, which flatters any fitted curve.")
    points.append(invented_solar(comparison.study))
    return Verdict(headline, tone, tuple(filter(None, points)))


def _phrase(outcome: Outcome) -> str:
    return described(outcome.name).phrase


def _headline(
    subject: Outcome, baseline: Outcome, condition: str, clock: Clock
) -> tuple[str, Tone]:
    before, after, name = (
        baseline.run.violation_steps,
        subject.run.violation_steps,
        _phrase(subject),
    )
    was, now = clock.length(before), clock.length(after)
    if not before and not after:
        return f"The feeder stays in band {condition}, and under {name}.", "good"
    if not before:
        return f"The feeder stays in band {condition}; {name} takes it out for {now}.", "bad"
    name = opening(name)
    was += "" if baseline.name == "none" else f" {condition}"
    if not after:
        return f"{name} holds the band: time out of it falls from {was} to 0.", "good"
    if after < before:
        return f"{name} cuts the time out of band from {was} to {after:,}.", "mixed"
    if after == before:
        return f"{name} leaves {now} out of band, as many as {condition}.", "bad"
    return f"{name} raises the time out of band from {was} to {after:,}.", "bad"


def _rank(outcome: Outcome) -> tuple[int, float]:
    return outcome.run.violation_steps, outcome.total_kwh


def _better(subject: Outcome, others: list[Outcome]) -> Outcome | None:
    """The best of `others`, if it has fewer violations, or as many at a lower `total_kwh`."""
    best, (steps, loss_kwh) = min(others, key=_rank), _rank(subject)
    return best if _rank(best) < (steps, loss_kwh * (1 - _SAME_LOSS)) else None


def _rivals(
    subject: Outcome, better: Outcome | None, local: list[Outcome], clock: Clock, energy: str
) -> str:
    if len(local) == 1:
        return ""
    rival = better or min((other for other in local if other is not subject), key=_rank)
    figures = (
        f"{clock.length(rival.run.violation_steps)} out of band and "
        f"{amount(rival.total_kwh)} kWh of {energy}"
    )
    if better:
        return f"{opening(_phrase(better))} does better on this study, with {figures}."
    return f"No other local controller does better. The nearest is {_phrase(rival)}: {figures}."


def _loss(subject: Outcome, others: dict[str, Outcome], energy: str) -> str:
    loss_kwh, parts, opf = subject.total_kwh, [], others[_UNDER_OPF]
    for whose, other in others.items():
        if other is not subject and other.total_kwh > 0:
            change = loss_kwh / other.total_kwh - 1
            size = f"{100 * abs(change):.1f} % {'more' if change > 0 else 'less'} than"
            parts.append(f"{size if abs(change) >= 0.0005 else 'the same as'} {whose}")
    text = f"{opening(energy)} under {_phrase(subject)} is {amount(loss_kwh)} kWh"
    text += f": {' and '.join(parts)}." if parts else "."
    if loss_kwh < opf.total_kwh and subject.run.violation_steps:
        text += " It can be below the OPF's because the band is not held."
    return text


def _reach(comparison: Comparison, clock: Clock) -> str:
    reach, opf = comparison.out_of_reach, comparison.outcomes["opf"].run
    if reach.steps:
        longest = max(reach.periods, key=lambda period: period.steps)
        when = clock.between(longest.first_step, longest.last_step)
        if len(reach.periods) > 1:
            when = f"{len(reach.periods)} periods, the longest being {when}"
        buses = listing((place.bus for place in reach.buses), 4)
        return (
            f"No controller can hold the band for {clock.length(reach.steps)}, not even the "
            f"central OPF. When: {when}.{buses and f' Buses out of reach: {buses}.'}"
        )
    if opf.violation_steps:
        return (
            f"The central OPF leaves {clock.length(opf.violation_steps)} out of band, each of "
            "which another controller holds. It is not a true limit on this study."
        )
    if comparison.local and all(outcome.run.violation_steps for outcome in comparison.local):
        return (
            "No local controller here holds the band throughout. The central OPF does, so the "
            "DERs are large enough."
        )
    return ""


def _switching(subject: Outcome, baseline: Outcome, condition: str) -> str:
    run, made, before = subject.run, [], []
    if any(control.is_regulator for control in run.controls):
        made.append(count(run.tap_operations, "tap operation"))
        before.append(f"{baseline.run.tap_operations:,}")
    if any(not control.is_regulator for control in run.controls):
        made.append(count(run.capacitor_operations, "capacitor operation"))
        before.append(f"{baseline.run.capacitor_operations:,}")
    if not made:
        return ""
    hunted = f" {listing(run.hunting_controls)} hunted." if run.hunting_controls else ""
    return (
        f"Under {_phrase(subject)} the feeder makes {' and '.join(made)}, against "
        f"{' and '.join(before)} {condition}.{hunted}"
    )


def _stability(subject: Outcome) -> str:
    certificate, swinging = subject.certificate, subject.run.oscillating_ders
    seen = f"{listing(swinging)} oscillated" if swinging else "no DER oscillated in this run"
    if certificate is None:
        return f"It is uncertified, since nothing is known of how steeply it responds; {seen}."
    if subject.fleet and subject.pair_is_proved is not None:
        steps = f"ε = {certificate.epsilon:.3g} for q and {subject.fleet.epsilons[-1]:.3g} for p"
        if subject.pair_is_proved:
            return f"The fleet is certified stable on the linear model, at {steps}; {seen}."
        return f"Stability is not certified at {steps}; {seen}."
    epsilon, bound = f"ε = {certificate.epsilon:.3g}", f"{certificate.epsilon_max:#.3g}"
    if not subject.certified:
        return f"Stability is not certified: the step {epsilon} is not below {bound}; {seen}."
    seen = f"Yet {listing(swinging)} oscillated" if swinging else "No DER oscillated"
    checked = certificate.epsilon_max_checked
    but = "" if certificate.epsilon < checked else f", but not below the AC bound of {checked:#.3g}"
    return (
        f"The fleet is certified stable on the linear model: its step {epsilon} is below the "
        f"bound of {bound}{but}. {seen} in the run."
    )


def curtailment_points(comparison: Comparison) -> list[str]:
    """What the verdict says of the subject's curtailment, and of the cost of fairness."""
    subject, points = comparison.subject, []
    if subject.curtails and (found := subject.run.curtailment):
        worst = int(found.der_share.argmax())
        points.append(
            f"{opening(described(subject.name).phrase)} curtails {amount(found.der_kwh.sum())} "
            f"kWh, {percent(found.der_kwh.sum() / found.der_available_kwh.sum())} of what the DERs "
            f"could make. {found.der_ids[worst]} loses the largest share of its own: "
            f"{percent(found.der_share[worst])}."
        )
    fitted = [comparison.outcomes.get(name) for name in comparison.fairness]
    if fitted and (least := fitted[0]):
        for fair in filter(None, fitted[1:]):
            added_kwh = fair.total_kwh - least.total_kwh
            points.append(
                f"A fairness of {comparison.fairness[fair.name]:g}, against none, takes the worst "
                f"DER's share from {percent(worst_share(least.run))} to "
                f"{percent(worst_share(fair.run))}, and loss plus curtailment from "
                f"{amount(least.total_kwh)} to {amount(fair.total_kwh)} kWh: "
                f"{amount(abs(added_kwh))} kWh {'more' if added_kwh >= 0 else 'less'}."
            )
    return points
