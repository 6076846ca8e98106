"""Putting a run's history together, and remembering enough to do it again quickly."""

import asyncio
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import TypeVar

import numpy as np

from equivar.arrays import Vector
from equivar.control.limits import Limits
from equivar.errors import InputError, suggestion
from equivar.study.model import Study
from equivar.web.problems import Problem
from equivar.wire.grid import Change
from equivar_grid.history.series import Envelope, History, Series, rounds_per_point, thinned
from equivar_grid.history.twin import Twin
from equivar_grid.runs.format import Header, Outcome, study_digest
from equivar_grid.runs.reader import Reader, Rows

MAX_MARKS = 200
_PIECE_BYTES = 1_000_000
"""Real time stores a round or two to a blob, and NumPy is slow on so few."""
_WORK_S = 0.5
"""For reading, and again for the twin. A page then shows a long run filling in."""
_TWINS_KEPT, _ENVELOPES_KEPT = 4, 16
"""Enough for a few open pages. A twin can be as large as its run, and an envelope is small."""

Kept = TypeVar("Kept")


@dataclass(frozen=True)
class Selection:
    """The route's parameters."""

    run: int
    after: int
    until: int | None
    last: int | None
    points: int
    nodes: Sequence[str]
    ders: Sequence[str]


@dataclass(frozen=True)
class Choice:
    """The nodes and DERs that get series of their own, as positions in the run's header."""

    nodes: tuple[int, ...]
    ders: tuple[int, ...]


class Recorded:
    """A run's own series, at one thinning. As the window moves, only new rounds are read."""

    def __init__(self, run: int, header: Header, choice: Choice, size: int, limits: Limits) -> None:
        self._limits = limits
        self.run, self.header, self.choice, self.size = run, header, choice, size
        self.names = list(self._columns(np.empty(0, header.row)))
        self.envelope = Envelope.empty(len(self.names))
        self.after = self.until = 0

    def cover(self, reader: Reader, after: int, until: int, deadline: float) -> None:
        """Hold the rounds after `after`, up to `until` or as far as `deadline` allows."""
        splits_a_point = after != self.after and after % self.size != 0
        if splits_a_point or not self.after <= after <= self.until <= until:
            self.envelope, self.until = Envelope.empty(len(self.names)), after
        self.envelope, self.after = self.envelope.after(after), after
        for rows in self._pieces(reader, until):
            values = np.column_stack(list(self._columns(rows).values()))
            piece = Envelope(rows["round"], values, values)
            self.envelope = thinned([self.envelope, piece], self.size)
            self.until = int(rows["round"][-1])
            if monotonic() > deadline:
                break

    def _pieces(self, reader: Reader, until: int) -> Iterator[Rows]:
        row, gathered = self.header.row, bytearray()
        for rows in reader.rows(self.run, self.until):
            is_last = len(rows) > 0 and rows["round"][-1] >= until
            gathered += (rows[rows["round"] <= until] if is_last else rows).tobytes()
            if is_last:
                break
            if len(gathered) > _PIECE_BYTES:
                yield np.frombuffer(gathered, row)
                gathered = bytearray()
        if gathered:
            yield np.frombuffer(gathered, row)

    def _columns(self, rows: Rows) -> dict[str, Vector]:
        header, v_pu, q_kvar, outcome = self.header, rows["v_pu"], rows["q_kvar"], rows["outcome"]
        lowest_pu, highest_pu = self._limits.extremes_pu(v_pu)
        return {
            "v_min_pu": lowest_pu,
            "v_max_pu": highest_pu,
            "loss_kw": rows["loss_kw"],
            "q_min_kvar": q_kvar.min(axis=1),
            "q_max_kvar": q_kvar.max(axis=1),
            "collapsed": np.isnan(rows["loss_kw"]),
            "ders_missed": np.isin(outcome, [Outcome.MISSED, Outcome.REJECTED]).sum(axis=1),
            **{f"v:{header.nodes[n]}:pu": v_pu[:, n] for n in self.choice.nodes},
            **{f"q:{header.ders[n]}:kvar": q_kvar[:, n] for n in self.choice.ders},
            **{f"tap:{name}": rows["taps"][:, n] for n, name in enumerate(header.controls)},
            **(self._powers(rows) if header.has_powers else {}),
        }

    def _powers(self, rows: Rows) -> dict[str, Vector]:
        produced_kw, curtailed_kw = rows["p_produced_kw"], rows["p_kw"] - rows["p_produced_kw"]
        found = {"produced_kw": produced_kw.sum(axis=1), "curtailed_kw": curtailed_kw.sum(axis=1)}
        for n in self.choice.ders:
            der = self.header.ders[n]
            found |= {f"p:{der}:kw": produced_kw[:, n], f"curtailed:{der}:kw": curtailed_kw[:, n]}
        return found


class Histories:
    def __init__(self, study: Study, store: Path) -> None:
        self._study, self._store, self._digest = study, store, study_digest(study)
        self._twins: dict[Hashable, Twin] = {}
        self._recorded: dict[Hashable, Recorded] = {}
        self._busy = asyncio.Lock()

    async def get(self, wanted: Selection) -> History:
        async with self._busy:
            recorded, until, changes = await asyncio.to_thread(self._read, wanted)
            twin = _kept(
                self._twins, wanted.run, lambda: Twin(self._study, recorded.header), _TWINS_KEPT
            )
            twin.expect(changes)
            await twin.walk(min(recorded.until, until), monotonic() + _WORK_S)
            return _history(recorded, twin, until)

    def _read(self, wanted: Selection) -> tuple[Recorded, int, list[Change]]:
        """What the store gave in time, the last round wanted, and the changes new to the twin."""
        run = wanted.run
        with Reader(self._store) as reader:
            header = reader.header(run)
            if header.study_digest != self._digest:
                raise Problem(
                    409, f"Run {run} is of another study. GET /v1/runs/{run}/export has its rounds."
                )
            choice = Choice(
                _positions(wanted.nodes, header.nodes, "node"),
                _positions(wanted.ders, header.ders, "DER"),
            )
            info = next(info for info in reader.runs() if info.id == run)
            after, until, size = _window(wanted, info.first_round, info.last_round)
            recorded = _kept(
                self._recorded,
                (run, choice, size),
                lambda: Recorded(run, header, choice, size, self._study.limits),
                _ENVELOPES_KEPT,
            )
            recorded.cover(reader, after, until, monotonic() + _WORK_S)
            seen = self._twins[run].last_change if run in self._twins else 0
            return recorded, until, list(reader.changes(run, seen))


def _window(wanted: Selection, first_round: int, last_round: int) -> tuple[int, int, int]:
    """`after`, `until` and the rounds to a point."""
    until = last_round if wanted.until is None else min(wanted.until, last_round)
    earliest = min(max(wanted.after, first_round), until)
    if wanted.last is None:
        return earliest, until, rounds_per_point(earliest, until, wanted.points)
    after = max(until - wanted.last, earliest)
    size = rounds_per_point(after, until, wanted.points)
    return max(after - after % size, earliest), until, size  # the oldest point stays whole


def _positions(names: Sequence[str], known: tuple[str, ...], what: str) -> tuple[int, ...]:
    for name in names:
        if name not in known:
            raise InputError(f'The run has no {what} "{name}".{suggestion(name, known)}')
    return tuple(known.index(name) for name in dict.fromkeys(names))


def _kept(cache: dict[Hashable, Kept], key: Hashable, make: Callable[[], Kept], most: int) -> Kept:
    """The entry for `key`, made if need be. Past `most`, the one longest unused goes."""
    cache[key] = cache.pop(key) if key in cache else make()
    if len(cache) > most:
        del cache[next(iter(cache))]
    return cache[key]


def _history(recorded: Recorded, twin: Twin, until: int) -> History:
    rounds = recorded.envelope.last_round
    reached = rounds[rounds <= twin.round]
    twin_series = twin.series(recorded.after, reached, recorded.choice.nodes)
    marks = [mark for mark in twin.marks if recorded.after <= mark.round < recorded.until]
    return History(
        run=recorded.run,
        after=recorded.after,
        rounds_per_point=recorded.size,
        round=rounds.tolist(),
        time=[*twin.times(reached), *[None] * (len(rounds) - len(reached))],
        series=_series(recorded.names, recorded.envelope, len(rounds))
        | _series(*twin_series, len(rounds)),
        marks=marks[-MAX_MARKS:],
        marks_left_out=max(len(marks) - MAX_MARKS, 0),
        complete=recorded.until == until and len(reached) == len(rounds),
    )


def _series(names: list[str], envelope: Envelope, points: int) -> dict[str, Series]:
    def padded(values: Vector) -> list[float | None]:
        known: list[float | None] = values.astype(object).tolist()
        for n in np.flatnonzero(~np.isfinite(values)):
            known[n] = None
        return known + [None] * (points - len(known))

    return {
        name: Series(low=padded(envelope.low[:, n]), high=padded(envelope.high[:, n]))
        for n, name in enumerate(names)
    }
