"""One pass through a file: the times and numbers of each meter, put aside as they come."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow.compute as pc

from equivar.arrays import Flags, Indices
from equivar.errors import InputError, listing
from equivar.profiles.formats.sheet import MAX_COLUMNS, Batch, Cells
from equivar.profiles.model import DEFAULT_DAY
from equivar.profiles.reading.layout import Layout
from equivar.profiles.reading.numbers import Numbers, as_numpy, as_text, matching
from equivar.profiles.reading.spill import Piece, Spill
from equivar.profiles.reading.stamps import DAY_S, StampReader, Stamps, joined
from equivar.profiles.reading.targets import UNIT, Feed, Mapping, fold
from equivar.profiles.spec import SourceSpec

_MAX_PROBLEMS = 20


@dataclass
class Readings:
    """One column of one meter."""

    name: str
    place: str
    feeds: list[Feed]
    pieces: list[Piece] = field(default_factory=list)


@dataclass
class Meter:
    """The rows of one meter. A wide file is one meter, without a name."""

    name: str
    columns: dict[int, Readings]
    rows: list[Piece] = field(default_factory=list)
    clock_s: list[Piece] = field(default_factory=list)
    offset_s: list[Piece] = field(default_factory=list)


class RowReader:
    """Gathers `meters`, `notes` and `problems`."""

    def __init__(self, layout: Layout, spec: SourceSpec, mapping: Mapping, spill: Spill) -> None:
        self._layout, self._spec, self._mapping, self._spill = layout, spec, mapping, spill
        self.meters: dict[str, Meter] = {}
        self.notes: list[str] = []
        self.problems: list[str] = []
        self._seen: list[str] = []
        self._skipped: list[int] = []
        self._wrong_cells = self._shown_cells = self._row_count = 0
        self._dated: bool | None = None
        self._keys = [*layout.time, *([] if layout.meter is None else [layout.meter])]
        self._values = self._value_columns()
        self._stamps = StampReader(
            lambda: ((rows, joined(cells)) for rows, cells in self._batches(layout.time)),
            lambda row: layout.place(row, *layout.time),
            spec.date_order,
            spec.start or DEFAULT_DAY,
        )
        self._numbers = Numbers(
            lambda: self._batches(self._values),
            lambda row, n: layout.place(row, self._values[n]),
            spec.decimal,
            getattr(layout.sheet, "separator", None) == ",",
        )

    def read(self) -> None:
        layout, origin = self._layout, self._layout.sheet.origin
        try:
            for batch in self._batches([*self._keys, *self._values]) if self._values else ():
                self._add(batch)
                if self._wrong_cells > 50 * _MAX_PROBLEMS:
                    break
            else:
                what = "column" if layout.meter is None else "meter and column"
                unused = self._mapping.unused(self._seen, what)
                self.problems += [f"{origin}: {cause}" for cause in unused]
        except InputError as error:
            self.problems += error.problems
        if more := self._wrong_cells - self._shown_cells:
            self.problems.append(f"{origin}: at least {more} more cells cannot be read.")
        self.notes += self._stamps.notes
        if self._skipped:
            rows = listing(map(str, self._skipped))
            self.notes.append(f"{origin}: row {rows} was left out, as it has no time.")
        if self._dated is False and self._spec.start is None:
            self.notes.append(f'{origin} has no dates, so it is put on {DEFAULT_DAY}. See "start".')
        used = {n for meter in self.meters.values() for n in meter.columns}
        if unused := [f'"{layout.names[n]}"' for n in layout.others if n not in used]:
            self.notes.append(f"{origin}: column {listing(unused)} is not used.")
        if unused := [m.name for m in self.meters.values() if m.name and not m.columns]:
            self.notes.append(f"{origin}: meter {listing(unused)} is not used.")

    def _batches(self, columns: list[int]) -> Iterator[Batch]:
        batches = self._layout.sheet.batches(self._layout.header, columns)
        return (batch for batch in batches if len(batch.rows))

    def _value_columns(self) -> list[int]:
        """The columns to read. In a long file, also sets the one that a bare meter name means."""
        layout, spec = self._layout, self._spec
        if layout.meter is None:
            return list(self._meter("").columns)
        folded = {n: fold(layout.names[n]) for n in layout.others}
        keys = [fold(key) for key in spec.columns]
        ends = {key.rpartition(":")[2] for key in keys}
        named = [n for n, name in folded.items() if name in ends]
        if spec.value:
            main = [n for n, name in folded.items() if name == fold(spec.value)]
        elif named and all(":" in key for key in keys):
            main = []
        else:
            main = [n for n in layout.others if self._holds_numbers(n)] or layout.others
            main = [n for n in main if folded[n] in ("value", "kw")] or main
            if len(main) != 1:
                names = listing(f'"{layout.names[n]}"' for n in main) or "none"
                raise InputError(
                    f'{layout.sheet.origin}: say which column holds the readings, with "value" '
                    f'or with keys such as "<meter>:<column>" under "columns". It has {names}.'
                )
        self._main, self._named = main, named
        return sorted({*main, *named})

    def _holds_numbers(self, column: int) -> bool:
        rows = self._layout.sheet.head[self._layout.header + 1 :]
        return any(row[column].strip("+-. ")[:1].isdigit() for row in rows if column < len(row))

    def _meter(self, name: str) -> Meter:
        layout = self._layout
        if fold(name) in self.meters:
            return self.meters[fold(name)]
        if len(self.meters) == MAX_COLUMNS:
            raise InputError(f"{layout.sheet.origin}: over the limit of {MAX_COLUMNS:,} meters.")
        if layout.meter is None:
            series = [(n, layout.names[n]) for n in layout.others]
        else:
            series = [(n, f"{name}:{layout.names[n]}") for n in self._named]
            series += [(n, name) for n in self._main]
        meter = self.meters[fold(name)] = Meter(name, {})
        taken = set()
        for column, called in series:
            self._seen.append(called)
            place = layout.place(None, column) + (f', meter "{name}"' if name else "")
            try:
                if column not in meter.columns and (feeds := self._mapping.feeds(called)):
                    if (fold(called), feeds[0]) in taken:
                        raise InputError("an earlier column has the same name.")
                    taken.add((fold(called), feeds[0]))
                    meter.columns[column] = Readings(called, place, feeds)
            except InputError as error:
                self.problems.append(f"{place}: {error}")
                meter.columns[column] = Readings(called, place, [])
        return meter

    def _add(self, batch: Batch) -> None:
        layout, rows = self._layout, batch.rows
        cells = dict(zip([*self._keys, *self._values], batch.columns, strict=True))
        numbers = {n: self._numbers.read(cells[n]) for n in self._values}
        has_number = np.logical_or.reduce([~np.isnan(values) for values, _ in numbers.values()])
        if self._spec.row_minutes:
            stamps, kept = self._counted(has_number, cells)
        else:
            text = joined([cells[n] for n in layout.time])
            stamps = self._stamps.read(text)
            kept = self._timed(rows, stamps, text, has_number, cells)
        for meter, positions in self._groups(cells, rows, kept, has_number):
            meter.rows.append(self._spill.put(rows[positions]))
            meter.clock_s.append(self._spill.put(stamps.clock_s[positions]))
            meter.offset_s.append(self._spill.put(stamps.offset_s[positions]))
            for column, readings in meter.columns.items():
                values, wrong = numbers[column]
                readings.pieces.append(self._spill.put(values[positions]))
                if wrong[positions].any():
                    mark = "comma" if self._numbers.decimal == "," else "point"
                    cause = f"is not a number, or is out of range (the file has a decimal {mark})"
                    self._refuse(rows, positions[wrong[positions]], [column], cells[column], cause)

    def _counted(self, has_number: Flags, cells: dict[int, Cells]) -> tuple[Stamps, Flags]:
        """Times for rows that simply follow one another, from the first that has a number."""
        assert self._spec.row_minutes
        kept = np.logical_or.accumulate(has_number) | bool(self._row_count)
        kept &= np.logical_or.reduce([matching(as_text(each), ".") for each in cells.values()])
        steps = self._row_count + np.cumsum(kept) - 1
        self._row_count += int(kept.sum())
        self._dated = False
        start_s = np.datetime64(self._spec.start or DEFAULT_DAY, "D").astype(int) * DAY_S
        clock_s = start_s + steps * round(60.0 * self._spec.row_minutes)
        return Stamps(clock_s, np.full(len(kept), np.nan), kept), kept

    def _timed(
        self, rows: Indices, stamps: Stamps, text: Cells, has_number: Flags, cells: dict[int, Cells]
    ) -> Flags:
        """The rows with a time. Of the others, remarks are left out and typos refused."""
        kept, columns = ~np.isnan(stamps.clock_s), self._layout.time
        if kept.any():
            if self._dated is None:
                self._dated = bool(stamps.dated[kept].any())
            odd = np.flatnonzero(kept & (stamps.dated != self._dated))
            self._refuse(rows, odd, columns, text, "differs from the other rows in having a date")
        if not kept.all():
            typos = ~kept & has_number & matching(as_text(text), r"\d")
            cause = "is not a time. Write times as 2024-06-01 13:45"
            if not kept.any() and self._layout.meter is None:
                cause += ', or set "row_minutes" if the rows simply follow one another'
            self._refuse(rows, np.flatnonzero(typos), columns, text, cause)
            others = np.flatnonzero(~kept & ~typos)
            texts = {n: as_text(each.take(others)) for n, each in cells.items()}
            filled = np.logical_or.reduce([matching(each, ".") for each in texts.values()])
            self._skipped += rows[others[filled]].tolist()
            if filled.any() and others[filled][0] == 0 and not self._row_count:
                self._check_units(int(rows[0]), {n: each[0].as_py() for n, each in texts.items()})
        self._row_count += len(rows)
        return kept

    def _check_units(self, row: int, cells: dict[int, str | None]) -> None:
        """A row of units below the header must agree with the units that are used."""
        for column, readings in self.meters.get("", Meter("", {})).columns.items():
            unit = fold(cells[column] or "").strip("[]()")
            used = {feed.unit for feed in readings.feeds}
            if UNIT.fullmatch(unit) and used - {unit.replace(".", "")} and self._spec.scale == 1:
                self.notes.append(
                    f'{self._layout.place(row, column)} says "{cells[column]}", but the column '
                    f"was read in {listing(used)}. Check its unit."
                )

    def _groups(
        self, cells: dict[int, Cells], rows: Indices, kept: Flags, has_number: Flags
    ) -> Iterator[tuple[Meter, Indices]]:
        """Each meter in use, with the positions of its rows in the batch."""
        positions, column = np.flatnonzero(kept), self._layout.meter
        if column is None:
            yield self._meter(""), positions
            return
        names = pc.dictionary_encode(as_text(cells[column]), null_encoding="encode")
        spellings = names.dictionary.to_pylist()
        _, first, same = np.unique(
            [fold(name or "") for name in spellings], return_index=True, return_inverse=True
        )
        codes = first[same][as_numpy(names.indices)][positions]
        order = np.argsort(codes, kind="stable")
        found, starts = np.unique(codes[order], return_index=True)
        for code, part in zip(found, np.split(positions[order], starts[1:]), strict=False):
            if not spellings[code]:
                self._refuse(rows, part[has_number[part]], [column], cells[column], "is no meter")
            elif (meter := self._meter(spellings[code])).columns:
                yield meter, part

    def _refuse(
        self, rows: Indices, positions: Indices, columns: list[int], cells: Cells, cause: str
    ) -> None:
        for position in positions[: min(5, _MAX_PROBLEMS - self._shown_cells)]:
            self._shown_cells += 1
            cell = (as_text(cells.slice(position, 1))[0].as_py() or "")[:60]
            place = self._layout.place(int(rows[position]), *columns)
            self.problems.append(f'{place}: "{cell}" {cause}.')
        self._wrong_cells += len(positions)
