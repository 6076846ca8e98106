"""A recorded run as series for charts."""

from typing import Annotated

from fastapi import APIRouter, Path, Query

from equivar.web.problems import Problem
from equivar_grid.history.series import History
from equivar_grid.history.source import Histories, Selection
from equivar_grid.runs.reader import NoSuchRunError
from equivar_grid.service import GridService

MAX_POINTS = 2000
MAX_NAMES = 12
_MAX_ROUND = 10**15

Run = Annotated[int, Path(description="The state's `run`, or an id from `/v1/runs`.")]
After = Annotated[int, Query(ge=0, le=_MAX_ROUND, description="Leave out rounds up to this one.")]
Until = Annotated[int | None, Query(ge=0, le=_MAX_ROUND, description="The last round to give.")]
Last = Annotated[int | None, Query(ge=1, le=_MAX_ROUND, description="Only the latest so many.")]
Points = Annotated[int, Query(ge=2, le=MAX_POINTS, description="The most points to give.")]
Names = Annotated[list[str] | None, Query(max_length=MAX_NAMES, description="Each gets a series.")]


def router(service: GridService) -> APIRouter:
    routes = APIRouter(prefix="/v1/runs")
    histories = Histories(service.grid.world.study, service.options.store)

    @routes.get("/{id}/history")
    async def history(
        id: Run,
        after: After = 0,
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
        await service.grid.recorder.flush()
        try:
            return await histories.get(
                Selection(id, after, until, last, points, node or (), der or ())
            )
        except NoSuchRunError as error:
            raise Problem(404, "T" + str(error)[1:]) from None

    return routes
