"""Breakpoints as a plain table in p.u., kvar and kW."""

import csv
import io
from itertools import count

import numpy as np

from equivar.control.curves import PiecewiseCurve
from equivar.control.der import Der
from equivar.export.settings import Settings, on_grid
from equivar.files import as_text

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
    table = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    table.writerow(_COLUMNS)
    times_s = settings.response_s, settings.reaction_s
    for der, curve in settings.inverters:
        place = der.id, as_text(der.bus)
        for number, v_pu, q_kvar in _points(curve):
            table.writerow([*place, number, v_pu, q_kvar, *times_s, "volt-var", "", der.priority])
        for number, v_pu, p_kw in _points(settings.watt_curve(der)):
            table.writerow([*place, number, v_pu, "", *times_s, "volt-watt", p_kw, der.priority])
    return text.getvalue()


def _points(curve: PiecewiseCurve | None) -> list[tuple[int, float, float]]:
    if curve is None:
        return []
    return list(zip(count(1), curve.v_pu.tolist(), curve.q_kvar.tolist()))
