"""What tuned controls buy, what curves buy, and whether tuning alone is enough."""

from equivar.metrics import amount, operations_of
from equivar.study.spec import CLOSED_LOOP
from equivar_trainer.comparison import Comparison, Outcome
from equivar_trainer.comparison.controllers import BOTH, TUNED
from equivar_trainer.report.fragility import is_harmed
from equivar_trainer.report.words import Clock, count, energy_name, joined


def figures_text(comparison: Comparison, outcome: Outcome) -> str:
    """As in `3 minutes out of band, 40 tap operations and 702.1 kWh of loss`."""
    run = outcome.run
    return joined(
        [
            f"{Clock.of(comparison.study).length(run.violation_steps)} out of band",
            *(count(kind.of(run), kind.noun) for kind in operations_of(run.controls)),
            f"{amount(outcome.total_kwh)} kWh of {energy_name(comparison.curtails)}",
        ]
    )


def part_points(comparison: Comparison) -> list[str]:
    """The figures of each part that ran, and what they come to. Empty if no such row is tuned."""
    outcomes = comparison.outcomes
    if TUNED not in outcomes and BOTH not in outcomes:
        return []
    titles = {
        comparison.baseline.name: "The feeder as it is",
        TUNED: "Tuned controls alone",
        CLOSED_LOOP: "Learned curves alone",
        BOTH: "Tuned controls and learned curves",
    }
    points = []
    for name in filter(outcomes.__contains__, titles):
        points.append(f"{titles[name]}: {figures_text(comparison, outcomes[name])}.")
        if name in (TUNED, BOTH) and not outcomes[name].tuning:
            points[-1] += " No setting is changed: the search found none that passed its checks."
    if TUNED in outcomes:
        points.append(f"{_of_tuning_alone(comparison)}{_of_curves_on_top(comparison)}")
    return points


def is_tuning_enough(comparison: Comparison) -> bool:
    """Whether new settings hold the band wherever anything can, without hunting, and under errors.

    Of a feeder that does so as it is, tuning is not said to be enough: none is needed.
    """
    alone = comparison.outcomes.get(TUNED)
    if alone is None or _avoidable(comparison, alone):
        return False
    is_needed = _avoidable(comparison, comparison.outcomes[comparison.baseline.name]) > 0
    return is_needed and not _hunts(comparison, alone) and not is_harmed(comparison.stress, alone)


def _avoidable(comparison: Comparison, outcome: Outcome) -> int:
    """Its steps out of band that another controller, or the OPF, holds."""
    return outcome.run.violation_steps - comparison.out_of_reach.steps


def _hunts(comparison: Comparison, outcome: Outcome) -> bool:
    drawn = comparison.stress and comparison.stress.errors.get(outcome.name)
    return bool(outcome.run.hunting_controls or (drawn and drawn.hunting_controls))


def _of_tuning_alone(comparison: Comparison) -> str:
    alone, clock = comparison.outcomes[TUNED], Clock.of(comparison.study)
    holds = f"holds the band{' whenever anything can' if comparison.out_of_reach.steps else ''}"
    if left := _avoidable(comparison, alone):
        return (
            f"Tuning alone is not enough: it leaves {clock.length(left)} out of band that other "
            "control can hold."
        )
    if is_tuning_enough(comparison):
        return f"Tuning alone is enough: it {holds}, with the DERs left as they are."
    if _hunts(comparison, alone):
        return f"Tuning alone {holds}, but a control hunts."
    if is_harmed(comparison.stress, alone):
        return f"Tuning alone {holds}, but only without errors."
    return f"The feeder {holds} as it is, so it needs neither tuning nor curves for that."


def _of_curves_on_top(comparison: Comparison) -> str:
    alone, both = comparison.outcomes[TUNED], comparison.outcomes.get(BOTH)
    if both is None:
        return ""
    clock, changes = Clock.of(comparison.study), []
    if steps := both.run.violation_steps - alone.run.violation_steps:
        changes.append((steps, f"{clock.length(abs(steps))} out of band"))
    for kind in operations_of(alone.run.controls):
        if moves := kind.of(both.run) - kind.of(alone.run):
            changes.append((moves, count(abs(moves), kind.noun)))
    sides = {
        "save": [t for by, t in changes if by < 0],
        "add": [t for by, t in changes if by > 0],
    }
    kwh = both.total_kwh - alone.total_kwh
    sides["add" if kwh > 0 else "save"].append(f"{amount(abs(kwh))} kWh")
    effects = (f"{verb} {joined(texts)}" for verb, texts in sides.items() if texts)
    text = f" Curves on top of tuning {', and '.join(effects)}."
    if stress := comparison.stress:
        without, with_curves = (stress.errors[n].mean_violation_steps for n in (TUNED, BOTH))
        text += (
            f" With errors, the mean time out of band is {without:,.1f} {clock.unit}s without "
            f"curves and {with_curves:,.1f} with them."
        )
    return text
