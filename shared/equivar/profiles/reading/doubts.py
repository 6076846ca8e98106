"""Signs that a column does not mean what the study takes it for."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from equivar.arrays import Indices, Vector
from equivar.errors import InputError
from equivar.profiles.reading.axis import Axis
from equivar.profiles.reading.findings import Findings
from equivar.profiles.reading.header import spaced
from equivar.profiles.reading.layout import Layout
from equivar.profiles.reading.meters import Meter, Readings
from equivar.profiles.reading.numbers import as_text, is_number
from equivar.profiles.reading.stamps import DAY_S, stamp_kind
from equivar.profiles.reading.targets import Mapping
from equivar.profiles.reading.timeline import SUM_TOLERANCE
from equivar.profiles.reading.units import parse_unit
from equivar.profiles.spec import SourceSpec

_MOST_CONFLICTS = 0.3  # share of rows; overlapping downloads with revised readings stay below it
_MOST_COMPARED_COLUMNS = 50
_SHORTEST_DAY_HOURS = 23
_IDENTIFIER = re.compile(r"\b(id|dataid|meter|customer|channel|register|nmi|mpan|mprn|ean|site)\b")
_EXPORT = re.compile(
    r"\b(export(ed)?|received|injection|injectie|einspeisung|feed.?in|teruglevering)\b"
    r"|:[bk]\d$|(^|:)gg$"
)
_MARKER = re.compile(r"-?9{3,}(\.9+)?|-?3276[78]|65535|-?214748364[78]|4294967295")
_MARKER_LEAD = 2  # times every other value, for a round number to be suspect


def refuse_mixed_meters(
    layout: Layout, spec: SourceSpec, axis: Axis, values: Vector, means: Vector, rows: Indices
) -> None:
    """Rows of one time are averaged, unless they are many or a column tells them apart."""
    valid = ~np.isnan(values)
    differs = axis.repeated & valid & ~np.isclose(values, means[axis.slots])
    hour = min(3600 / axis.step_s, axis.count)  # may be an unknown zone's clock change
    if differs.sum() <= hour:
        return
    later = int(differs.argmax())
    earlier = int(np.argmax(axis.instants == axis.instants[later]))
    place = layout.place(int(rows[later]), *layout.time)
    if column := _telling_column(layout, int(rows[earlier]), int(rows[later])):
        names = ", ".join(f'"{name}"' for name in (*spec.meter_columns, column))
        meter = f"[{names}]" if spec.meter else names
        raise InputError(
            f"{place}: this time came in row {rows[earlier]} with another value and another "
            f'"{column}". Set meter = {meter}, and map the names in it under "columns".'
        )
    if differs.sum() > _MOST_CONFLICTS * valid.sum():
        advice = (
            'For one row per meter and time, set "meter"; for separate columns, time = ["<date>", '
            '"<clock>"].'
        )
        if spec.typical_year:
            advice = "A typical year must hold each day once."
        raise InputError(f"{place}: this time came before with another value, as do many. {advice}")


def _telling_column(layout: Layout, earlier: int, later: int) -> str | None:
    """A column of names in which two rows differ."""
    taken = {*layout.time, *layout.meter_columns}
    width = len(layout.sheet.head[max(layout.header, 0)])
    columns = [n for n in range(min(width, _MOST_COMPARED_COLUMNS)) if n not in taken]
    columns = [n for n in columns if layout.names[n] and any(layout.samples(n))]
    found: dict[int, list[str]] = {}
    for rows, cells in layout.sheet.batches(layout.header, columns) if columns else ():
        for row in (earlier, later):
            for at in np.flatnonzero(rows == row)[:1]:
                found[row] = [as_text(each.slice(at, 1))[0].as_py() or "" for each in cells]
        if len(found) == 2:
            for n, *pair in zip(columns, found[earlier], found[later], strict=True):
                are_words = not any(
                    not cell or is_number(cell) or stamp_kind(cell) for cell in pair
                )
                if pair[0] != pair[1] and (
                    are_words or _IDENTIFIER.search(spaced(layout.names[n]))
                ):
                    return layout.names[n]
            break
    return None


def note_unit(
    readings: Readings, step_s: int, spec: SourceSpec, mapping: Mapping, findings: Findings
) -> None:
    """Say where the file's unit was used, and where the study's gives another result."""
    if readings.unit is None or (said := parse_unit(readings.unit.said)) is None:
        return
    if not mapping.states_unit(readings.name):
        findings.name("unit", f'"{readings.name}" ({readings.unit.said})')
    for feed in readings.feeds:
        used, scale = parse_unit(feed.unit), abs(spec.scale * feed.scale)
        assert used is not None
        sizes = [unit.size * (3600 / step_s if unit.is_energy else 1) for unit in (said, used)]
        if used.quantity == said.quantity:
            agrees = bool(np.isclose(sizes[0], [sizes[1], sizes[1] * scale]).any())
        else:
            agrees = scale != 1  # the scale converts it
        if not agrees:
            findings.tell(
                f"unit {said.name} {used.name}",
                f'{readings.unit.place} says "{readings.unit.said}", but the column was read in '
                f"{used.symbol}, as the study says. If the file is right, give that unit instead.",
            )


def note_marker(readings: Readings, values: Vector, rows: Indices, findings: Findings) -> None:
    """A value such as -9999, far from all others, is likely to stand for none."""
    for at in (np.nanargmin(values), np.nanargmax(values)):
        marker = f"{values[at]:.10g}"
        if _MARKER.fullmatch(marker):
            others = values[(values != values[at]) & ~np.isnan(values)]
            is_lone_negative = values[at] < 0 <= others.min(initial=0)
            if is_lone_negative or abs(values[at]) > _MARKER_LEAD * np.abs(others).max(initial=0):
                findings.tell(
                    f"marker {marker}",
                    f"{readings.place}: row {rows[at]} has {marker}, which was used as a reading. "
                    f"If it marks a missing value, set missing = [{marker}].",
                )


def note_daily_sum(meter: Meter, step_s: int, spec: SourceSpec, findings: Findings) -> None:
    """Many columns of a day that add up may be its hours, under names that do not say so."""
    targets = Counter(feed.column for each in meter.columns.values() for feed in each.feeds)
    if step_s >= DAY_S and spec.day_rows is None and max(targets.values()) >= _SHORTEST_DAY_HOURS:
        findings.name("daily sum", str(max(targets.values())))


def note_total_column(energies: Iterable[dict[str, float]], findings: Findings) -> None:
    """A series that is the sum of the others doubles their target. `energies` are by target."""
    for by_name in energies:
        name = max(by_name, key=by_name.__getitem__)
        others = [kwh for other, kwh in by_name.items() if other != name and kwh]
        if len(others) > 1 and np.isclose(by_name[name], sum(others), SUM_TOLERANCE, 0):
            findings.name("total column", f'"{name}"')


def note_sums(every: list[Readings], scale: float, findings: Findings) -> None:
    """Exports and the currents of three phases are not to be added as they are."""
    currents: dict[object, list[str]] = {}
    for readings in every:
        is_solar = any(feed.column.kind == "pv" for feed in readings.feeds)
        for feed in readings.feeds:
            if not is_solar and scale * feed.scale > 0 and _EXPORT.search(spaced(readings.name)):
                findings.name("export", f'"{readings.name}"')
            if feed.unit in ("a", "ka") and scale * feed.scale == 1:
                currents.setdefault(feed.column, []).append(readings.name)
    for names in currents.values():
        for name in names if len(names) > 1 else ():
            findings.name("currents", f'"{name}"')
