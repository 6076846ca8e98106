"""Breakpoints as a plain table in p.u., kvar and kW."""

import csv
import io
from itertools import count

import numpy as np

from equivar.control.curves import PiecewiseCurve
from equivar.control.der import Der
from equivar.export.settings import Settings, on_grid
from equivar.export.writing import Format

_KVAR_PLACES = 4
_COLUMNS = (
    *("der", "bus", "point", "v_pu", "q_kvar", "response_time_s", "reaction_time_s"),
    *("curve", "p_max_kw", "priority"),
)


def rounded(der: Der, curve: PiecewiseCurve) -> PiecewiseCurve:
    curve = on_grid(curve, 1.0)
    return PiecewiseCurve(curve.v_pu, np.round(curve.q_kvar, _KVAR_PLACES))


def render(settings: Settings) -> str:
    """Names are quoted and numbers are not, so an id such as 007 is marked as text."""
    text = io.StringIO()
    table = csv.DictWriter(text, _COLUMNS, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    table.writeheader()
    times_s = {"response_time_s": settings.response_s, "reaction_time_s": settings.reaction_s}
    for der in settings.study.ders:
        for kind, curve in settings.curves_of(der).items():
            name = kind.title.lower().replace("/", "-")
            row = {"der": der.id, "bus": as_text(der.bus), "curve": name, "priority": der.priority}
            for point, v_pu, value in zip(count(1), curve.v_pu.tolist(), curve.q_kvar.tolist()):
                table.writerow({**row, **times_s, "point": point, "v_pu": v_pu, kind.field: value})
    return text.getvalue()


def as_text(cell: str) -> str:
    """With a leading apostrophe if a spreadsheet would otherwise run it as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


FORMAT = Format(".csv", rounded, whole=render, rounded_watt=rounded)
