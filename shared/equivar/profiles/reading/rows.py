"""One pass through a file: the times and numbers of each meter, put aside as they come."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from equivar.arrays import Flags, Indices, Vector
from equivar.errors import InputError, listing
from equivar.profiles.formats.sheet import Batch, Cells
from equivar.profiles.model import DEFAULT_DAY
from equivar.profiles.reading.layout import Layout
from equivar.profiles.reading.meters import Meter, Meters, Readings
from equivar.profiles.reading.numbers import Numbers, as_numpy, as_text, matching
from equivar.profiles.reading.spill import Spill
from equivar.profiles.reading.stamps import StampReader, Stamps, joined
from equivar.profiles.reading.targets import Mapping, fold
from equivar.profiles.reading.units import parse_unit
from equivar.profiles.spec import SourceSpec

_MAX_PROBLEMS = 20
_LEAP_YEAR = 2024  # for a typical year that gives none, so that 29 February can be read
_COUNT_OR_TIME = r"^\d[^\pL]*(\pL{1,3}[^\pL]*){0,2}$"
_TOTALS = r"(?i)^((grand |sub-?)?totals?|totale?|totaal|sum|summe|somme|gesamt|average|mean)\b"


class RowReader:
    """Gathers `meters`, `notes` and `problems`."""

    def __init__(self, layout: Layout, spec: SourceSpec, mapping: Mapping, spill: Spill) -> None:
        self._layout, self._spec, self._spill = layout, spec, spill
        self._meters = Meters(layout, spec, mapping)
        self.meters, self.problems = self._meters.by_name, self._meters.problems
        self.notes: list[str] = []
        self._skipped: list[int] = []
        self._wrong_cells = self._shown_cells = 0
        self._dated: bool | None = False if spec.row_minutes else None
        self._values = self._meters.values
        self._label = self._label_column() if spec.row_minutes else None
        extra = [n for n in (layout.unit, layout.length, self._label) if n is not None]
        self._columns = [*layout.time, *layout.meter_columns, *extra, *self._values]
        self._year = _LEAP_YEAR if spec.typical_year else (spec.start or DEFAULT_DAY).year
        self._stamps = StampReader(
            lambda: ((rows, self._time_text(cells)) for rows, cells in self._batches(layout.time)),
            lambda row: layout.place(row, *layout.time),
            spec.date_order,
            spec.start or DEFAULT_DAY,
            long_days=layout.counts_hours,
        )
        self._numbers = Numbers(
            lambda: self._batches(self._values),
            lambda row, n: layout.place(row, self._values[n]),
            spec.decimal,
            getattr(layout.sheet, "separator", None) == ",",
            spec.missing,
        )

    def read(self) -> None:
        origin, spec = self._layout.sheet.origin, self._spec
        try:
            for batch in self._batches(self._columns) if self._values else ():
                self._add(batch)
                if self._wrong_cells > 50 * _MAX_PROBLEMS:
                    break
            else:
                self.problems += self._meters.unused_keys()
        except InputError as error:
            self.problems += error.problems
        if more := self._wrong_cells - self._shown_cells:
            self.problems.append(f"{origin}: at least {more} more cells cannot be read.")
        self.notes += self._stamps.notes
        if self._skipped:
            rows = listing(map(str, dict.fromkeys(self._skipped)))
            self.notes.append(f"{origin}: row {rows} was left out, as it is no step's reading.")
        if spec.start is None and not spec.typical_year:
            if self._dated is False:
                self.notes.append(
                    f'{origin} has no dates, so it is put on {DEFAULT_DAY}. See "start".'
                )
            elif self._layout.lacks_year:
                self.notes.append(
                    f'{origin} has no year, so it is put in {self._year}. See "start" and '
                    '"typical_year".'
                )
        self.notes += self._meters.notes()

    def _batches(self, columns: list[int]) -> Iterator[Batch]:
        batches = self._layout.sheet.batches(self._layout.header, columns)
        return (batch for batch in batches if len(batch.rows))

    def _time_text(self, columns: list[Cells]) -> Cells:
        if self._layout.lacks_year:
            columns = [pa.repeat(str(self._year), len(columns[0])), *columns]
        return joined(columns)

    def _add(self, batch: Batch) -> None:
        layout, rows = self._layout, batch.rows
        cells = dict(zip(self._columns, batch.columns, strict=True))
        numbers = {n: self._numbers.read(cells[n]) for n in self._values}
        has_number = np.logical_or.reduce([~np.isnan(values) for values, _ in numbers.values()])
        stamps = None
        if self._spec.row_minutes:
            kept = self._counted(rows, has_number, numbers, cells)
        else:
            text = self._time_text([cells[n] for n in layout.time])
            stamps = self._stamps.read(text)
            kept = self._timed(rows, stamps, text, has_number, cells)
        for meter, positions in self._groups(cells, rows, kept, has_number):
            meter.rows.append(self._spill.put(rows[positions]))
            if stamps is not None:
                self._add_times(meter, stamps, positions)
            if layout.length is not None:
                meter.length_s.append(self._spill.put(as_numpy(cells[layout.length])[positions]))
            meter.row_count += len(positions)
            for column, readings in meter.columns.items():
                values, wrong = (each[positions] for each in numbers[column])
                if readings.in_meter_unit:
                    values = values * self._unit_factors(readings, rows, positions, cells)
                readings.pieces.append(self._spill.put(values))
                if wrong.any():
                    self._refuse_numbers(rows, positions[wrong], column, cells[column])

    def _add_times(self, meter: Meter, stamps: Stamps, positions: Indices) -> None:
        meter.clock_s.append(self._spill.put(stamps.clock_s[positions]))
        meter.offset_s.append(self._spill.put(stamps.offset_s[positions]))
        if stamps.late is not None and (late := np.flatnonzero(stamps.late[positions])).size:
            meter.late_rows.append(self._spill.put(meter.row_count + late))

    def _label_column(self) -> int | None:
        """In a file without times, the first column that is not read. It shows what a row is."""
        for column in range(len(self._layout.names)):
            first = as_text(pa.array(self._layout.samples(column)[:2], pa.string()))
            if column not in self._values and not matching(first, f"{_TOTALS}|^$").all():
                return column
        return None

    def _counted(
        self,
        rows: Indices,
        has_number: Flags,
        numbers: dict[int, tuple[Vector, Flags]],
        cells: dict[int, Cells],
    ) -> Flags:
        """The rows that are steps, in a file whose rows simply follow one another."""
        texts = [as_text(cells[n]) for n in self._values]
        filled = np.logical_or.reduce([matching(each, ".") for each in texts])
        has_text = np.logical_or.reduce([wrong for _, wrong in numbers.values()])
        has_marker = np.logical_or.reduce([matching(each, "[^-]") for each in texts]) & ~has_text
        is_step, is_total = has_number | has_marker, np.zeros(len(rows), dtype=bool)
        if self._label is not None:
            label = as_text(cells[self._label])
            is_step |= matching(label, _COUNT_OR_TIME)
            is_total = matching(label, _TOTALS)
        started = np.logical_or.accumulate(is_step & ~is_total)
        started |= bool(self._meters.get("").row_count)
        self._skipped += rows[filled & (is_total | ~started)].tolist()
        return np.asarray(started & (is_step | filled) & ~is_total)

    def _timed(
        self, rows: Indices, stamps: Stamps, text: Cells, has_number: Flags, cells: dict[int, Cells]
    ) -> Flags:
        """The rows with a time. Of the others, remarks are left out and typos refused."""
        timed, columns = ~np.isnan(stamps.clock_s), self._layout.time
        if self._dated is None and timed.any():
            self._dated = len(columns) > 1 or bool(stamps.dated[timed].any())
        kept = timed & (stamps.dated == self._dated)
        if kept.all():
            return np.asarray(kept)
        first = as_text(cells[columns[0]])
        is_remark = matching(first, _TOTALS)
        if len(columns) > 1:
            is_remark |= matching(first, r"^\D*\pL\D*$")
        odd, cause = timed & ~kept & ~is_remark, "differs from the other rows in having a date"
        if len(columns) > 1:
            cause = "has no date"
        self._refuse(rows, np.flatnonzero(odd), columns, text, cause)
        typos = ~timed & ~is_remark & has_number & matching(as_text(text), r"\d")
        cause = "is not a time. Write times as 2024-06-01 13:45"
        if not timed.any() and self._layout.meter is None and len(columns) == 1:
            cause += ', or set "row_minutes" if the rows simply follow one another'
        self._refuse(rows, np.flatnonzero(typos), columns, text, cause)
        others = np.flatnonzero(~kept & ~odd & ~typos)
        texts = [as_text(each.take(others)) for each in cells.values()]
        filled = np.logical_or.reduce([matching(each, ".") for each in texts])
        self._skipped += np.unique(rows[others[filled]]).tolist()
        return np.asarray(kept)

    def _groups(
        self, cells: dict[int, Cells], rows: Indices, kept: Flags, has_number: Flags
    ) -> Iterator[tuple[Meter, Indices]]:
        """Each meter in use, with the positions of its rows in the batch."""
        positions, columns = np.flatnonzero(kept), self._layout.meter_columns
        if not columns:
            yield self._meters.get(""), positions
            return
        parts = [as_text(cells[n]) for n in columns]
        text = pc.binary_join_element_wise(*parts, ":") if len(parts) > 1 else parts[0]
        names = pc.dictionary_encode(text, null_encoding="encode")
        spellings = names.dictionary.to_pylist()
        _, first, same = np.unique(
            [fold(name or "") for name in spellings], return_index=True, return_inverse=True
        )
        codes = first[same][as_numpy(names.indices)][positions]
        order = np.argsort(codes, kind="stable")
        found, starts = np.unique(codes[order], return_index=True)
        units = None if self._layout.unit is None else cells[self._layout.unit]
        for code, part in zip(found, np.split(positions[order], starts[1:]), strict=False):
            if not spellings[code]:
                self._refuse(rows, part[has_number[part]], columns, text, "is no meter")
                continue
            unit = "" if units is None else str(units[int(part[0])].as_py() or "")
            if (meter := self._meters.get(spellings[code], unit)).columns:
                yield meter, part

    def _unit_factors(
        self, readings: Readings, rows: Indices, positions: Indices, cells: dict[int, Cells]
    ) -> Vector:
        """What brings each row to the unit of the meter's first."""
        column = self._layout.unit
        assert column is not None and readings.unit is not None
        names = pc.dictionary_encode(cells[column].take(positions), null_encoding="encode")
        first = parse_unit(readings.unit.said)
        factors = np.ones(len(names.dictionary))
        for n, name in enumerate(names.dictionary.to_pylist()):
            if first and (unit := parse_unit(name or "")):
                alike = (unit.quantity, unit.is_energy) == (first.quantity, first.is_energy)
                factors[n] = unit.size / first.size if alike else np.nan
        by_row = factors[as_numpy(names.indices)]
        cause = f'is not the {readings.unit.said} of the rows above. Add its column to "meter"'
        self._refuse(rows, positions[np.isnan(by_row)], [column], cells[column], cause)
        return np.asarray(by_row)

    def _refuse_numbers(self, rows: Indices, positions: Indices, column: int, cells: Cells) -> None:
        has_digit = matching(as_text(cells.take(positions)), r"\d")
        mark = "comma" if self._numbers.decimal == "," else "point"
        cause = f"is not a number, or is out of range (the file has a decimal {mark})"
        self._refuse(rows, positions[has_digit], [column], cells, cause)
        cause = 'is not a number. If it marks a missing value, list it under "missing"'
        self._refuse(rows, positions[~has_digit], [column], cells, cause)

    def _refuse(
        self, rows: Indices, positions: Indices, columns: list[int], cells: Cells, cause: str
    ) -> None:
        for position in positions[: min(5, _MAX_PROBLEMS - self._shown_cells)]:
            self._shown_cells += 1
            cell = (as_text(cells.slice(position, 1))[0].as_py() or "")[:60]
            place = self._layout.place(int(rows[position]), *columns)
            self.problems.append(f'{place}: "{cell}" {cause}.')
        self._wrong_cells += len(positions)
