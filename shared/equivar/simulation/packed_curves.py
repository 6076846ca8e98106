"""A fleet's curves as flat arrays, for the compiled loop."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from equivar.arrays import Array, Matrix, Vector
from equivar.compiled import checked, compiled, subroutine
from equivar.control.curves import (
    TANH_REACH,
    BlendedCurve,
    Hats,
    Headroom,
    PiecewiseCurve,
    VoltageCurve,
)
from equivar.control.fleet import Fleet
from equivar.control.own_curves import CurtailedCurve

_PIECEWISE, _TANH, _FACTORED = range(3)
_LARGEST_EXPONENT = 600.0
"""exp overflows at 709, and a voltage within reach of a centre adds 2·TANH_REACH to this."""

_LAYOUT = np.dtype(
    [
        ("kind", np.int64),
        ("points", np.int64),
        ("parts", np.int64),
        ("gain", np.float64),
        ("middle", np.float64),
        ("s_kva", np.float64),
        ("cap", np.int64),
        ("room_kva", np.float64),
    ]
)
"""`s_kva` is that of a `Headroom` blend, and otherwise 0. A `CurtailedCurve` has the channel of
its DER's cap in `cap`, and any other has 0."""

_X, _FACTOR, _KNOT_KW, _FIRST_PART = range(4)
"""The rows of a curve's table. From `_FIRST_PART` on, each part has its levels and its weights."""


class PackedCurves(NamedTuple):
    """Two arrays only, since every call counts a reference to each.

    `_X` holds rising breakpoints or centres. A part's level n is its q at breakpoint n, or with
    the tanh steps before n passed and the others not begun. A factored curve also has
    exp(2·gain·(middle − centre)) for each centre, which turns every tanh into a division.
    """

    layouts: Array
    """[K] of `_LAYOUT`."""
    tables: Array
    """[K, rows, points + 1]"""


def pack(fleet: Fleet) -> PackedCurves:
    """In the order of the fleet's channels."""
    layouts, tables = [], []
    last_channel = {der: k for k, der in enumerate(fleet.channels.readers.tolist())}
    for k, curve in enumerate(fleet.all_curves):
        parts, blend = (
            (curve.parts, curve.blend) if isinstance(curve, BlendedCurve) else ((curve,), None)
        )
        kind, gain, middle, x, factors = _voltages(parts[0])
        s_kva = blend.s_kva if isinstance(blend, Headroom) else 0.0
        knots_kw = blend.knots_kw if isinstance(blend, Hats) else np.empty(0)
        cut = (last_channel[k], curve.room_kva) if isinstance(curve, CurtailedCurve) else (0, 0.0)
        layouts.append((kind, len(x), len(parts), gain, middle, s_kva, *cut))
        tables.append([x, factors, knots_kw, *(row for part in parts for row in _kvar(part))])
    width = max(len(row) for rows in tables for row in rows)
    packed = np.zeros((len(tables), max(map(len, tables)), width))
    for der, rows in enumerate(tables):
        for number, row in enumerate(rows):
            packed[der, number, : len(row)] = row
    return PackedCurves(np.array(layouts, dtype=_LAYOUT), packed)


def _voltages(part: VoltageCurve) -> tuple[int, float, float, Vector, Vector]:
    """What the parts of a curve share: kind, gain, middle, and the rows `_X` and `_FACTOR`."""
    if isinstance(part, PiecewiseCurve):
        return _PIECEWISE, 0.0, 0.0, part.v_pu, np.empty(0)
    centres, gain = np.sort(part.centres_pu), part.gain_per_pu
    middle = float(centres[0] + centres[-1]) / 2
    exponents = 2 * gain * (middle - centres)
    if exponents.max() < _LARGEST_EXPONENT:
        return _FACTORED, gain, middle, centres, np.exp(exponents)
    return _TANH, gain, middle, centres, np.empty(0)


def _kvar(part: VoltageCurve) -> tuple[Vector, Vector]:
    """A part's levels and weights."""
    if isinstance(part, PiecewiseCurve):
        return part.q_kvar, np.empty(0)
    weights = part.weights_kvar[np.argsort(part.centres_pu)]
    return part.offset_kvar - weights.sum() + 2 * np.r_[0.0, weights.cumsum()], weights


def _check_der(arguments: Mapping[str, Any]) -> None:
    if not 0 <= arguments["der"] < (count := len(arguments["curves"].layouts)):
        raise ValueError(f"der must be from 0 to {count - 1}")


@checked(_check_der)
@compiled
def curve_kvar(curves: PackedCurves, der: int, v_pu: float, p_kw: float) -> float:
    """φ(v, p) of channel `der`. At any p at most two parts count, in rows `low` and `high`."""
    layout, table = curves.layouts[der], curves.tables[der]
    low, high, low_share, high_share = _FIRST_PART, _FIRST_PART, 1.0, 0.0
    if layout["s_kva"] > 0:
        low_share = np.sqrt(max(1.0 - (p_kw / layout["s_kva"]) ** 2, 0.0))
    elif layout["parts"] > 1:
        part, high_share = _segment(table, _KNOT_KW, layout["parts"], p_kw)
        low, high, low_share = low + 2 * part, high + 2 * part + 2, 1.0 - high_share

    points, gain = layout["points"], layout["gain"]
    if layout["kind"] == _PIECEWISE:
        left, along = _segment(table, _X, points, v_pu)
        right = min(left + 1, points - 1)
        left_kvar = low_share * table[low, left] + high_share * table[high, left]
        right_kvar = low_share * table[low, right] + high_share * table[high, right]
        return float(left_kvar + along * (right_kvar - left_kvar))

    first = _count_up_to(table, _X, points, v_pu - TANH_REACH / gain)
    last = _count_up_to(table, _X, points, v_pu + TANH_REACH / gain)
    total = low_share * table[low, first] + high_share * table[high, first]
    growth = np.exp(2 * gain * (v_pu - layout["middle"]))
    factored = layout["kind"] == _FACTORED
    for n in range(np.uint64(first), np.uint64(last)):  # unsigned, so that it vectorises
        weight = low_share * table[low + 1, n] + high_share * table[high + 1, n]
        if factored:
            total += weight * (2.0 - 2.0 / (1.0 + growth * table[_FACTOR, n]))
        else:
            total += weight * (1.0 + np.tanh(gain * (v_pu - table[_X, n])))
    return float(total)


@subroutine
def curtailed_kvar(curves: PackedCurves, der: int, v_pu: float, p_kw: float) -> float:
    """In place of `curve_kvar`, for a channel with a `cap`. Apart, so as to slow no other."""
    layout = curves.layouts[der]
    left_kw = min(p_kw, curve_kvar(curves, layout["cap"], v_pu, p_kw))
    room_kvar = np.sqrt(max(layout["room_kva"] ** 2 - left_kw**2, 0.0))
    return float(min(max(curve_kvar(curves, der, v_pu, left_kw), -room_kvar), room_kvar))


@compiled
def _segment(table: Matrix, row: int, points: int, value: float) -> tuple[int, float]:
    """The segment of a rising row that holds `value`, or the nearest, and how far along it is."""
    passed = _count_up_to(table, row, points, value)
    if passed == 0 or points == 1:
        return 0, 0.0
    if passed == points:
        return points - 2, 1.0
    start, end = table[row, passed - 1], table[row, passed]
    return passed - 1, (value - start) / (end - start)


@compiled
def _count_up_to(table: Matrix, row: int, points: int, value: float) -> int:
    """How many of a rising row's values are at most `value`."""
    low, high = 0, points
    while low < high:
        middle = (low + high) >> 1
        if table[row, middle] <= value:
            low = middle + 1
        else:
            high = middle
    return low
