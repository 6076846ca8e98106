"""Regulators and capacitors in a comparison: their old and new settings, and their moves."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from equivar.control.panel import TITLES
from equivar.export import sheet
from equivar_trainer.comparison import Comparison
from equivar_trainer.comparison.controllers import TUNED, described
from equivar_trainer.report import svg
from equivar_trainer.report.files import csv_text
from equivar_trainer.report.run_charts import time_axis
from equivar_trainer.report.svg import Chart, key
from equivar_trainer.report.words import Clock

_MOST_PANELS = 48
"""Each takes time to draw and adds to the page's size."""
_UNCHANGED = "–"


def sheets(comparison: Comparison) -> dict[str, list[sheet.Row]]:
    """By controller, for each that changes a setting."""
    study, outcomes = comparison.study, comparison.outcomes
    found = {name: sheet.rows(study.tuned(o.tuning)) for name, o in outcomes.items() if o.tuning}
    return {name: rows for name, rows in found.items() if rows}


def settings_csv(comparison: Comparison) -> str:
    """A row per controller and setting that it changes. With none there is only the header."""
    study = comparison.study.name
    rows = ([study, name, *row] for name, rows in sheets(comparison).items() for row in rows)
    return csv_text(["study", "controller", *sheet.Row._fields], rows)


def settings_table(comparison: Comparison) -> tuple[list[str], list[list[str]]]:
    """The controllers that change a setting, and a row for each setting that any changes.

    A row has the control, the setting, its unit, the model's value, and each controller's.
    """
    found, table = sheets(comparison), dict[tuple[str, ...], dict[str, str]]()
    for name, rows in found.items():
        for row in rows:
            known = row.control, row.setting, row.unit, f"{row.old:g}"
            table.setdefault(known, {})[name] = f"{row.new:g}"
    controls, settings = [panel.name for panel in comparison.study.panels], list(TITLES.values())
    return list(found), [
        [*known, *(table[known].get(name, _UNCHANGED) for name in found)]
        for known in sorted(table, key=lambda k: (controls.index(k[0]), settings.index(k[1])))
    ]


def section(comparison: Comparison) -> dict[str, Any] | None:
    """None if no control is live."""
    if not (controls := comparison.outcomes["none"].run.controls):
        return None
    tuned, rows = settings_table(comparison)
    return {
        "count": len(controls),
        "chart": _taps_chart(comparison),
        "tuned": tuned,
        "rows": rows,
        "csv": settings_csv(comparison),
    }


def _taps_chart(comparison: Comparison) -> Chart:
    """A panel for each control, the busiest first: as it is, tuned alone, and under the subject."""
    names = dict.fromkeys([comparison.baseline.name, TUNED, comparison.subject.name])
    runs = {name: comparison.outcomes[name].run for name in names if name in comparison.outcomes}
    runs = {name: run for name, run in runs.items() if not run.free_taps}
    clock, controls = Clock.of(comparison.study), comparison.outcomes["none"].run.controls
    operations = np.array([[each.operations for each in run.controls] for run in runs.values()])

    def draw(axes: Axes, n: int) -> None:
        for name, run in runs.items():
            assert run.taps is not None
            width = 1.0 if name == comparison.baseline.name else 1.5
            steps, positions = svg.thinned(run.taps[:, n])
            held = np.r_[steps, len(run.taps)], np.r_[positions, positions[-1]]
            axes.step(*held, where="post", color=described(name).colour, linewidth=width)
        counts = " / ".join(f"{count:,}" for count in operations[:, n])
        axes.set_title(svg.shortened(controls[n].name, 30))
        axes.set_xlabel(f"Operations: {counts}")
        axes.set_ylabel("Tap" if controls[n].is_regulator else "Steps switched in")
        axes.locator_params("y", integer=True, min_n_ticks=1)
        time_axis(axes, clock, range(len(clock.times)))

    busiest = np.argsort(-operations.max(axis=0), kind="stable")[:_MOST_PANELS]
    panels = (
        svg.panel(partial(draw, n=n), f"The position of {controls[n].name} over the run")
        for n in busiest
    )
    as_it_is, *others = map(key, runs)
    return Chart(tuple(panels), (as_it_is._replace(label="The feeder as it is"), *others))
