"""The sheet that goes to site: the old and new settings of tuned regulators and capacitors."""

import csv
import io
from pathlib import Path
from typing import NamedTuple

from equivar.control.panel import TITLES, Panel, Unit, changes
from equivar.study.model import Study

_SUFFIX = "_controls.csv"
"""No DER's id starts as this does, so in a folder it is no DER's file."""


class Row(NamedTuple):
    """No text starts with a user's own, so a spreadsheet takes none for a formula or a number."""

    control: str
    place: str
    setting: str
    old: float
    new: float
    unit: Unit


def rows(study: Study) -> list[Row]:
    """One for each setting in which the study's `tuning` differs from its model."""
    places = {panel.name: _place(panel) for panel in study.panels}
    return [
        Row(control, places[control], TITLES[setting], old, new, unit)
        for control, setting, old, new, unit in changes(study.panels, study.tuning)
    ]


def render(study: Study) -> str | None:
    """None if no setting changes."""
    if not (found := rows(study)):
        return None
    text = io.StringIO()
    table = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    table.writerows([Row._fields, *found])
    return text.getvalue()


def path_for(out: Path, *, is_folder: bool) -> Path:
    """In the export's folder, or beside its file and named after all of it."""
    return out / _SUFFIX if is_folder else out.parent / f"{out.name}{_SUFFIX}"


def is_sheet(path: Path) -> bool:
    """By its first row, however a spreadsheet may have quoted that since."""
    if not path.is_file():
        return False
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        first = file.readline().replace('"', "").replace(";", ",")
    return first.startswith(",".join(Row._fields))


def _place(panel: Panel) -> str:
    *before, bus = panel.buses
    return f"from bus {' and '.join(before)} to bus {bus}" if before else f"at bus {bus}"
