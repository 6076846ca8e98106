"""A comparison as a table for people, and as JSON and CSV for programs."""

from collections.abc import Callable
from dataclasses import asdict, astuple, fields
from typing import Any, NamedTuple

import numpy as np

from equivar.control.limits import is_violation
from equivar.metrics import METRICS, Metric, Operations, Sum, amount, operations_of
from equivar.simulation.out_of_band import NodeOutside
from equivar.simulation.stress import DELAY_S, Stress, Trials
from equivar.study.invented import invented_solar
from equivar.study.zones import places_summary
from equivar_trainer.comparison import Comparison, Outcome
from equivar_trainer.comparison.controllers import TUNED, all_names
from equivar_trainer.report.controls import sheets
from equivar_trainer.report.files import columns_of, csv_text
from equivar_trainer.report.payers import percent, worst_share
from equivar_trainer.report.tuning import is_tuning_enough
from equivar_trainer.report.verdict import verdict
from equivar_trainer.report.words import Clock


class Column(NamedTuple):
    """Of the main table, which has a row for each controller."""

    title: str
    heading: str
    """For a terminal. Empty if that shows it in the table on curtailment."""
    unit: str
    cell: Callable[[Outcome], str]
    is_outside: Callable[[Outcome], bool] = lambda outcome: False


def result_columns(comparison: Comparison) -> list[Column]:
    """Each of `METRICS`, live controls' operations, the distance from the OPF, and settling."""
    columns, step_unit = [], f"{Clock.of(comparison.study).unit}s"
    for metric in METRICS.values():
        if not metric.of_curtailment:
            columns.append(_metric_column(metric, step_unit))
        elif comparison.curtails:
            columns.append(_metric_column(metric, step_unit)._replace(heading=""))
    if comparison.curtails:
        after = [column.title for column in columns].index(METRICS["curtailed_kwh"].title) + 1
        columns.insert(after, Column("Loss + curtailed", "", "kWh", lambda o: amount(o.total_kwh)))
    out_of_band, *others = columns
    return [out_of_band, *_switching(comparison), *others, *_FURTHER_COLUMNS]


def figure_cells(outcome: Outcome) -> list[str]:
    """The cells of those columns that every study has."""
    columns = [_metric_column(m, m.unit) for m in METRICS.values() if not m.of_curtailment]
    return [column.cell(outcome) for column in (*columns, *_FURTHER_COLUMNS)]


def _metric_column(metric: Metric, step_unit: str) -> Column:
    def cell(outcome: Outcome) -> str:
        is_rounding = metric.of_curtailment and not outcome.curtails
        return metric.text(0 if is_rounding else outcome.run.total(metric.name))

    def is_outside(outcome: Outcome) -> bool:
        run, value = outcome.run, outcome.run.total(metric.name)
        if metric.name in ("v_min_pu", "v_max_pu") and value is not None:
            nodes = run.lowest_node if metric.name == "v_min_pu" else run.highest_node
            where = run.limits.at(nodes[getattr(run, metric.series) == value])
            return bool(is_violation(where.node_excess_pu(value, value)).any())
        return metric.sum is Sum.STEPS and value > 0

    unit = step_unit if metric.sum is Sum.STEPS else metric.unit
    return Column(metric.title, metric.heading, unit, cell, is_outside)


def _distance(outcome: Outcome) -> str:
    return "–" if outcome.opf_distance_kvar is None else amount(outcome.opf_distance_kvar)


def _settling(outcome: Outcome) -> str:
    if outcome.run.oscillating_ders:
        return "oscillates"
    rounds = outcome.run.settle_rounds
    return f"{np.median(rounds):.0f} / {rounds.max()}" if outcome.is_local else "–"


_FURTHER_COLUMNS = (
    Column("Distance from OPF", "To OPF", "kvar", _distance),
    Column(
        "Rounds to settle",
        "Rounds",
        "median / most",
        _settling,
        lambda outcome: bool(outcome.run.oscillating_ders),
    ),
)


def switching_columns(comparison: Comparison) -> dict[str, list[str]]:
    """A cell per controller under `Taps` and `Capacitors`, for the kinds that are live."""
    outcomes = comparison.outcomes.values()
    return {each.title: list(map(each.cell, outcomes)) for each in _switching(comparison)}


def _switching(comparison: Comparison) -> list[Column]:
    return list(map(_operations_column, operations_of(comparison.outcomes["none"].run.controls)))


def _operations_column(kind: Operations) -> Column:
    def cell(outcome: Outcome) -> str:
        return "–" if outcome.run.free_taps else f"{kind.of(outcome.run):,}"

    def hunts(outcome: Outcome) -> bool:
        return any(c.hunted and c.is_regulator == kind.is_regulator for c in outcome.run.controls)

    return Column(kind.title, kind.title, "operations", cell, hunts)


def curtailment_columns(comparison: Comparison) -> dict[str, list[str]]:
    """A cell per controller for the energy curtailed, that plus loss, and the worst DER's share."""
    if not comparison.curtails:
        return {}
    outcomes = comparison.outcomes.values()
    return {
        "Curtailed": [amount(o.run.curtailed_kwh if o.curtails else 0) for o in outcomes],
        "With loss": [amount(outcome.total_kwh) for outcome in outcomes],
        "Worst DER": [percent(worst_share(outcome.run)) for outcome in outcomes],
    }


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
        **places_summary(study.bus_bands),
        "baseline": comparison.baseline.name,
        "invented_solar": invented_solar(study),
        "verdict": [found.headline, *found.points],
        "controllers": {name: outcome.metrics() for name, outcome in all_names(outcomes)},
        "certificates": {n: _certificate(o) for n, o in all_names(outcomes) if o.certificate},
        "fairness": dict(comparison.fairness),
        "settings": {n: [row._asdict() for row in rows] for n, rows in sheets(comparison).items()},
        "tuning_is_enough": is_tuning_enough(comparison) if TUNED in outcomes else None,
        "stress": comparison.stress and _stress_summary(comparison.stress),
        "out_of_band": {name: each.summary() for name, each in comparison.out_of_band.items()},
        "out_of_reach": reach,
        "warnings": comparison.notes,
    }


def _certificate(outcome: Outcome) -> dict[str, Any]:
    """The proof for two step sizes gives neither a bound nor a rate."""
    assert outcome.certificate is not None
    figures = asdict(outcome.certificate)
    if outcome.pair_is_proved is not None:
        figures |= dict.fromkeys(
            ["epsilon_max", "epsilon_max_paper", "epsilon_max_checked", "rate"]
        )
    return figures


def _stress_summary(stress: Stress) -> dict[str, Any]:
    return {
        "uncertainty": stress.uncertainty.model_dump(),
        "stated": stress.stated,
        "draws": stress.draws,
        "delay_s": DELAY_S,
        "errors": {
            name: trials.metrics() | {"violation_steps": [t.violation_steps for t in trials.each]}
            for name, trials in all_names(stress.errors)
        },
        "delay": {name: trials.metrics() for name, trials in all_names(stress.delay)},
    }


def stress_csv(comparison: Comparison) -> str:
    """A row per controller and kind of stress. With no stress test there is only the header."""
    stress, rows = comparison.stress, []
    if stress:
        for kind, found in ("errors", stress.errors), ("delay", stress.delay):
            rows += [
                [comparison.study.name, n, kind, *t.metrics().values()] for n, t in found.items()
            ]
    return csv_text(["study", "controller", "stress", *Trials.METRICS], rows)


def controllers_csv(comparison: Comparison) -> str:
    """A row per controller."""
    rows = [
        {"study": comparison.study.name, "controller": name, **outcome.metrics()}
        for name, outcome in comparison.outcomes.items()
    ]
    keys = columns_of(rows)
    return csv_text(keys, (map(row.get, keys) for row in rows))


def curtailment_csv(comparison: Comparison) -> str:
    """A row per controller and DER. Where no DER can give up power there is only the header."""
    rows = [
        [comparison.study.name, name, *figures]
        for name, outcome in comparison.outcomes.items()
        if (found := outcome.run.curtailment)
        for figures in zip(
            found.der_ids, found.der_available_kwh, found.der_kwh, found.der_share, strict=True
        )
    ]
    return csv_text(["study", "controller", "der", "available_kwh", "curtailed_kwh", "share"], rows)


def out_of_band_csv(comparison: Comparison) -> str:
    """A row per controller and node that leaves its band."""
    rows = (
        [comparison.study.name, name, *astuple(node), found.counted]
        for name, found in comparison.out_of_band.items()
        for node in found.nodes
    )
    figures = [field.name for field in fields(NodeOutside)]
    return csv_text(["study", "controller", *figures, "counted"], rows)


def steps_csv(comparison: Comparison) -> str:
    """A row per step, with three columns for each controller, and a fourth where it can curtail."""
    clock, columns = Clock.of(comparison.study), {}
    for name, outcome in comparison.outcomes.items():
        columns[f"{name}:v_min_pu"] = outcome.run.lowest_pu.round(6)
        columns[f"{name}:v_max_pu"] = outcome.run.highest_pu.round(6)
        columns[f"{name}:loss_kw"] = outcome.run.loss_kw.round(6)
        if curtailment := outcome.run.curtailment:
            columns[f"{name}:curtailed_kw"] = curtailment.total_kw.round(6)
    series = enumerate(zip(*columns.values(), strict=True))
    return csv_text(["step", "time", *columns], ((n, clock.stamp(n), *row) for n, row in series))
