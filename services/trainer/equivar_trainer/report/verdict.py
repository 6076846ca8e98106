"""What a comparison comes to, in a few plain sentences."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from equivar.errors import listing
from equivar.metrics import amount, operations_of
from equivar.study.invented import invented_solar
from equivar_trainer.comparison import Comparison, Outcome
from equivar_trainer.comparison.controllers import TUNED, TUNING, VARIANTS, described
from equivar_trainer.report.fragility import headline_caveat, is_fragile, stress_points
from equivar_trainer.report.loading import overload_point
from equivar_trainer.report.out_of_band import reasons
from equivar_trainer.report.payers import percent, worst_share
from equivar_trainer.report.tuning import figures_text, is_tuning_enough, part_points
from equivar_trainer.report.words import Clock, count, energy_name, opening

Tone = Literal["good", "mixed", "bad"]

_UNDER_OPF = "under the central OPF"
_SAME_LOSS = 0.001
"""Losses nearer than this share do not rank two controllers."""
_MOST_REASONS = 3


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
        " ".join([_reach(comparison, clock), *reasons(comparison)[:_MOST_REASONS]]),
        _loss(subject, {condition: baseline, _UNDER_OPF: opf}, energy),
    ]
    points += curtailment_points(comparison)
    if subject is not opf:
        # The same fit at another fairness is a choice, not a rival.
        rivals = [
            each
            for each in comparison.outcomes.values()
            if each is subject
            or each.name == TUNED
            or (each.is_local and each.name not in VARIANTS)
        ]
        better = _better(comparison, rivals)
        shaky = subject.is_local and (not subject.certified or subject.run.oscillating_ders)
        fragile = comparison.stress and is_fragile(comparison.stress, subject)
        headline += headline_caveat(comparison.stress, subject, clock) if tone != "bad" else ""
        outdone = better or _better(comparison, [baseline])
        doubted = outdone or shaky or fragile or subject.run.hunting_controls
        tone = "mixed" if doubted and tone == "good" else tone
        points.insert(1, _rivals(comparison, better, rivals))
        points += stress_points(comparison, clock)
        points.append(_stability(subject) if subject.is_local else "")
    if subject.name != TUNED and is_tuning_enough(comparison):
        headline += " Tuning alone is enough."
    points[:0] = part_points(comparison)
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


def _rank(comparison: Comparison, outcome: Outcome) -> tuple[int, float]:
    """Its steps out of band, and then its `total_kwh` with the price of its operations."""
    operations = outcome.run.tap_operations + outcome.run.capacitor_operations
    cost_kwh = outcome.total_kwh + comparison.operation_price_kwh * operations
    return outcome.run.violation_steps, cost_kwh


def _better(comparison: Comparison, others: list[Outcome]) -> Outcome | None:
    """The best of `others`, if it has fewer violations than the subject, or as many for less."""
    rank = partial(_rank, comparison)
    best, (steps, cost_kwh) = min(others, key=rank), rank(comparison.subject)
    return best if rank(best) < (steps, cost_kwh * (1 - _SAME_LOSS)) else None


def _rivals(comparison: Comparison, better: Outcome | None, rivals: list[Outcome]) -> str:
    if not (others := [other for other in rivals if other is not comparison.subject]):
        return ""
    rival = better or min(others, key=partial(_rank, comparison))
    figures = figures_text(comparison, rival)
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
        return (
            f"No controller can hold the band for {clock.length(reach.steps)}, not even the "
            f"central OPF{' with free taps' if opf.free_taps else ''}. When: {when}."
        )
    if opf.violation_steps:
        return (
            f"The central OPF leaves {clock.length(opf.violation_steps)} out of band, each of "
            "which another controller holds. It is not a true limit on this study."
        )
    tried = [o for o in comparison.outcomes.values() if o.is_local or o.name == TUNED]
    if not tried or not all(outcome.run.violation_steps for outcome in tried):
        return ""
    text = "No local controller here holds the band throughout. The central OPF does, "
    if not opf.free_taps:
        return f"{text}so the DERs are large enough."
    advice = "" if comparison.is_tuned else " --tune searches the settings of their controls."
    return f"{text}by setting the regulators and capacitors too.{advice}"


def _switching(subject: Outcome, baseline: Outcome, condition: str) -> str:
    run, kinds = subject.run, operations_of(subject.run.controls)
    if not kinds or run.free_taps:
        return ""
    hunted = f"{listing(run.hunting_controls)} hunted." if run.hunting_controls else ""
    if subject.name in TUNING:  # `part_points` has its operations
        return hunted and f"Under {_phrase(subject)}, {hunted}"
    made = " and ".join(count(kind.of(run), kind.noun) for kind in kinds)
    before = " and ".join(f"{kind.of(baseline.run):,}" for kind in kinds)
    text = f"Under {_phrase(subject)} the feeder makes {made}, against {before} {condition}."
    return f"{text} {hunted}".rstrip()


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
