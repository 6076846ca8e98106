"""A comparison as a table for people, and as JSON and CSV for programs."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from equivar_cli.report.files import csv_text
from equivar_cli.report.verdict import verdict
from equivar_cli.report.words import Clock, amount
from equivar_trainer.comparison import Comparison, Outcome


def figure_cells(outcome: Outcome) -> list[str]:
    """Violations, loss, lowest and highest voltage, reactive energy, distance, rounds to settle."""
    metrics = outcome.metrics()
    styles: dict[str, Callable[[Any], str]] = {
        "violation_steps": "{:,}".format,
        "loss_kwh": amount,
        "v_min_pu": "{:.4f}".format,
        "v_max_pu": "{:.4f}".format,
        "reactive_kvarh": amount,
        "opf_distance_kvar": amount,
    }
    cells = ["–" if metrics[key] is None else style(metrics[key]) for key, style in styles.items()]
    if outcome.run.oscillating_ders:
        return [*cells, "oscillates"]
    rounds = f"{metrics['settle_rounds_median']:.0f} / {metrics['settle_rounds_max']}"
    return [*cells, rounds if outcome.fleet else "–"]


def summary(comparison: Comparison) -> dict[str, Any]:
    """Everything but the series, ready for JSON."""
    study, outcomes, found = comparison.study, comparison.outcomes, verdict(comparison)
    clock, reach = Clock.of(study), asdict(comparison.out_of_reach)
    for period in reach["periods"]:
        period["first_time"] = clock.stamp(period["first_step"])
        period["last_time"] = clock.stamp(period["last_step"])
    return {
        "study": study.name,
        "train_profiles": study.train.profiles.label,
        "run_profiles": study.run.profiles.label,
        "band": asdict(study.band),
        "verdict": [found.headline, *found.points],
        "controllers": {name: outcome.metrics() for name, outcome in outcomes.items()},
        "certificates": {n: asdict(o.certificate) for n, o in outcomes.items() if o.certificate},
        "out_of_reach": reach,
        "warnings": comparison.notes,
    }


def controllers_csv(comparison: Comparison) -> str:
    """A row per controller."""
    rows = [
        {"study": comparison.study.name, "controller": name, **outcome.metrics()}
        for name, outcome in comparison.outcomes.items()
    ]
    return csv_text(list(rows[0]), (row.values() for row in rows))


def steps_csv(comparison: Comparison) -> str:
    """A row per step, with three columns for each controller."""
    clock, columns = Clock.of(comparison.study), {}
    for name, outcome in comparison.outcomes.items():
        columns[f"{name}:v_min_pu"] = outcome.run.lowest_pu.round(6)
        columns[f"{name}:v_max_pu"] = outcome.run.highest_pu.round(6)
        columns[f"{name}:loss_kw"] = outcome.run.loss_kw.round(6)
    series = enumerate(zip(*columns.values(), strict=True))
    return csv_text(["step", "time", *columns], ((n, clock.stamp(n), *row) for n, row in series))
