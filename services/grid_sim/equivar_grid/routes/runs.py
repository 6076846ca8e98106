"""Recorded runs, as rows, files and series. The store is read in a thread, so rounds go on."""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Annotated, BinaryIO, TypeVar

from fastapi import APIRouter, Query
from fastapi import Path as InPath
from fastapi.responses import StreamingResponse

from equivar.web.problems import Problem
from equivar.wire import grid as wire
from equivar_grid.history.series import History
from equivar_grid.history.source import Histories, Selection
from equivar_grid.runs.export import OUTCOME_NAMES, Format, Table, export
from equivar_grid.runs.format import POWERS
from equivar_grid.runs.reader import NoSuchRunError, Reader
from equivar_grid.service import GridService
from equivar_grid.views import finite, named

MAX_POINTS = 2000
MAX_NAMES = 12
_MAX_ROUND = 10**15
_PAGE_VALUES = 100_000
_MEDIA_TYPES = {"csv": "text/csv", "parquet": "application/vnd.apache.parquet"}

After = Annotated[int, Query(ge=0, le=_MAX_ROUND)]
Limit = Annotated[int, Query(ge=1, le=1000)]
Run = Annotated[int, InPath(description="The state's `run`, or an id from `/v1/runs`.")]
AfterRound = Annotated[
    int, Query(ge=0, le=_MAX_ROUND, description="Leave out rounds up to this one.")
]
Until = Annotated[int | None, Query(ge=0, le=_MAX_ROUND, description="The last round to give.")]
Last = Annotated[int | None, Query(ge=1, le=_MAX_ROUND, description="Only the latest so many.")]
Points = Annotated[int, Query(ge=2, le=MAX_POINTS, description="The most points to give.")]
Names = Annotated[list[str] | None, Query(max_length=MAX_NAMES, description="Each gets a series.")]
Result = TypeVar("Result")


def router(service: GridService) -> APIRouter:
    routes, reading = APIRouter(prefix="/v1/runs"), asyncio.Semaphore(2)
    histories = Histories(service.grid.world.study, service.options.store)

    @asynccontextmanager
    async def flushed() -> AsyncIterator[None]:
        """With every round so far in the store. A run that it lacks is a 404."""
        await service.grid.recorder.flush()
        try:
            yield
        except NoSuchRunError as error:
            raise Problem(404, "T" + str(error)[1:]) from None

    async def read(work: Callable[[Reader], Result]) -> Result:
        def run() -> Result:
            with Reader(service.options.store) as reader:
                return work(reader)

        async with flushed(), reading:
            return await asyncio.to_thread(run)

    @routes.get("")
    async def runs() -> list[wire.RunInfo]:
        """The recorded runs, newest first. The state's `run` is the one being written."""
        return await read(Reader.runs)

    @routes.get("/{id}/rounds")
    async def rounds(id: int, after: After = 0, limit: Limit = 200) -> wire.RowPage:
        """The rounds after round `after`. On a large feeder a page holds fewer than `limit`."""
        return await read(lambda reader: _row_page(reader, id, after, limit))

    @routes.get("/{id}/events")
    async def changes(id: int, after: After = 0, limit: Limit = 200) -> wire.ChangePage:
        """The changes with a `number` above `after`."""
        found = await read(lambda reader: list(islice(reader.changes(id, after), limit + 1)))
        more = len(found) > limit
        return wire.ChangePage(items=found[:limit], next=found[limit - 1].number if more else None)

    @routes.get(
        "/{id}/export",
        response_class=StreamingResponse,
        responses={200: {"content": {media_type: {} for media_type in _MEDIA_TYPES.values()}}},
    )
    async def download(
        id: int, format: Format = "csv", table: Table = "rounds"
    ) -> StreamingResponse:
        """A whole run as a file: its rounds, or its events and other changes."""

        def write(reader: Reader) -> BinaryIO:
            with tempfile.TemporaryDirectory() as folder:
                export(reader, id, table, format, target := Path(folder) / "table")
                return target.open("rb")  # it stays readable after its name has gone

        file = await read(write)

        def pieces() -> Iterator[bytes]:
            with file:
                yield from iter(lambda: file.read(1 << 20), b"")

        headers = {"content-disposition": f'attachment; filename="run-{id}-{table}.{format}"'}
        return StreamingResponse(pieces(), headers=headers, media_type=_MEDIA_TYPES[format])

    @routes.get("/{id}/history")
    async def history(
        id: Run,
        after: AfterRound = 0,
        until: Until = None,
        last: Last = None,
        points: Points = 600,
        node: Names = None,
        der: Names = None,
    ) -> History:
        """A run's voltages, setpoints and powers, and the same feeder without control.

        If there are more rounds than `points`, a point holds several, and gives the least and the
        greatest value among them. So no peak is lost.
        """
        if until is not None and until < after:
            raise Problem(422, f"until: it is {until}, which is before `after`, {after}.")
        wanted = Selection(id, after, until, last, points, node or (), der or ())
        async with flushed():
            return await histories.get(wanted)

    return routes


def _row_page(reader: Reader, run: int, after: int, limit: int) -> wire.RowPage:
    header = reader.header(run)
    powers = POWERS if header.has_powers else ()
    row_values = len(header.nodes) + (2 + len(powers)) * len(header.ders) + len(header.controls)
    limit = max(1, min(limit, _PAGE_VALUES // row_values))
    found = list(islice(chain.from_iterable(reader.rows(run, after)), limit + 1))
    items = [
        {
            "round": int(row["round"]),
            "step": int(row["step"]),
            "loss_kw": finite(row["loss_kw"]),
            "voltages_pu": named(header.nodes, row["v_pu"]),
            "q_kvar": named(header.ders, row["q_kvar"]),
            **{name: named(header.ders, row[name]) for name in powers},
            "taps": named(header.controls, row["taps"]) if header.controls else {},
            "outcome": {
                d: OUTCOME_NAMES[c] for d, c in zip(header.ders, row["outcome"], strict=True)
            },
        }
        for row in found[:limit]
    ]
    following = items[-1]["round"] if len(found) > limit else None
    return wire.RowPage.model_validate({"items": items, "next": following})
