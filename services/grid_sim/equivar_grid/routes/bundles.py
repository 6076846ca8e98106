"""The active bundle, roll-out and roll-back, and the trainer's routes that a dashboard needs."""

import asyncio
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Path, Query, Response

from equivar.arrays import Vector
from equivar.bundle.manifest import MANIFEST_FILE
from equivar.client.http import RefusedError
from equivar.control.channels import CAP, Q
from equivar.control.curves import BlendedCurve, Curve, Hats
from equivar.errors import ServiceError
from equivar.web.problems import Problem
from equivar.wire import grid as wire
from equivar_grid.rollout import Release
from equivar_grid.routes import examples
from equivar_grid.service import GridService

JobId = Annotated[str, Path(pattern=r"^[A-Za-z0-9_-]{1,64}$")]
_BINARY = "application/octet-stream"
_CURVE_MARGIN_PU = 0.03


def router(service: GridService) -> APIRouter:
    routes, rollout = APIRouter(prefix="/v1"), service.rollout

    def active() -> Release:
        if rollout.active is None:
            raise Problem(404, f"The grid has no bundle. {rollout.problem or ''}".strip())
        return rollout.active

    @routes.get("/bundle")
    async def bundle() -> wire.BundleInfo:
        """The bundle that the fleet runs, with its ε, its certificate and any tuned settings."""
        release, settings = active(), service.grid.settings
        return wire.BundleInfo(
            id=release.id,
            method=release.bundle.manifest.method,
            epsilon=release.fleet.epsilon,
            certificate=release.bundle.certificate,
            since_round=settings.bundle_round,
            previous=settings.previous_bundle,
            inputs=list(release.bundle.inputs),
            outputs=["q", "p"] if release.fleet.curtails else ["q"],
            uncertainty=release.bundle.manifest.uncertainty,
            tuning=release.fleet.tuning,
        )

    @routes.put("/bundle")
    async def roll_out(
        request: Annotated[wire.RolloutRequest, examples.ROLL_OUT],
    ) -> wire.BundleInfo:
        """Switch all curves and settings to those of one of the trainer's bundles, at one round."""
        try:
            release = await rollout.find(request.id)
        except RefusedError as error:
            raise _relayed(error) from None
        await rollout.roll_out(release)
        return await bundle()

    @routes.post("/bundle/rollback")
    async def roll_back() -> wire.BundleInfo:
        """Switch all curves and settings back to the previous bundle's. This needs no trainer."""
        if rollout.previous is None:
            raise Problem(409, "There is no earlier bundle to go back to.")
        await rollout.roll_out(rollout.previous)
        return await bundle()

    @routes.get("/bundle/curves")
    async def curves(points: Annotated[int, Query(ge=2, le=501)] = 121) -> wire.Curves:
        """The active curves, sampled over the DERs' bands and a little beyond."""
        release, bands = active(), service.grid.world.study.der_bands
        bottom, top = min(band.v_min_pu for band in bands), max(band.v_max_pu for band in bands)
        v_pu = np.linspace(bottom - _CURVE_MARGIN_PU, top + _CURVE_MARGIN_PU, points)
        p_kw = service.grid.world.conditions.scenario.der_kw[0]
        return await asyncio.to_thread(_sampled, release, v_pu, p_kw)

    @routes.get("/bundles/{id}/files/{name}", responses={200: {"content": {_BINARY: {}}}})
    async def bundle_file(id: str, name: str) -> Response:
        """A file of the active, previous or coming bundle, for agents with no trainer to ask."""
        release = rollout.held(id)
        if release is None or name not in release.files:
            raise Problem(404, f'The grid holds no file "{name}" of bundle "{id}".')
        media_type = "application/json" if name == MANIFEST_FILE else _BINARY
        return Response(release.files[name], media_type=media_type)

    async def relay(method: str, path: str, **options: Any) -> Any:
        trainer = rollout.require_trainer()
        try:
            response = await asyncio.to_thread(trainer.request, method, path, timeout=3, **options)
            return response.json() if response.content else {}
        except RefusedError as error:
            raise _relayed(error) from None
        except ValueError:
            raise ServiceError(f"{trainer.url} is not an Equivar trainer.") from None

    @routes.get("/bundles")
    async def trainer_bundles() -> Any:
        """The bundles that the trainer holds, newest first."""
        return await relay("GET", "/v1/bundles")

    @routes.get("/jobs")
    async def jobs() -> Any:
        """The trainer's jobs, newest first."""
        return await relay("GET", "/v1/jobs")

    @routes.post("/jobs", status_code=202)
    async def retrain(request: Annotated[wire.JobRequest, examples.JOB]) -> Any:
        """Have the trainer fit its study again. The result is not rolled out until asked."""
        return await relay("POST", "/v1/jobs", json=request.model_dump(exclude_none=True))

    @routes.get("/jobs/{id}")
    async def job(id: JobId) -> Any:
        """A job's status and progress, and its bundle once it has succeeded."""
        return await relay("GET", f"/v1/jobs/{id}")

    @routes.delete("/jobs/{id}")
    async def cancel_job(id: JobId) -> Any:
        """Cancel a job that is queued or running."""
        return await relay("DELETE", f"/v1/jobs/{id}")

    return routes


def _sampled(release: Release, v_pu: Vector, p_kw: Vector) -> wire.Curves:
    fleet, found = release.fleet, wire.Curves(bundle=release.id, v_pu=v_pu.tolist(), q_kvar={})
    for n, der in enumerate(fleet.ders):
        curves = fleet.curves_of(n)
        found.q_kvar[der.id] = curves[Q](v_pu, p_kw[n]).tolist()
        if family := _family(curves[Q], v_pu):
            found.by_power[der.id] = wire.CurvesByPower(p_kw=family[0], q_kvar=family[1])
        if CAP in curves:
            found.p_max_kw[der.id] = curves[CAP](v_pu, p_kw[n]).tolist()
            if family := _family(curves[CAP], v_pu):
                found.caps_by_power[der.id] = wire.CapsByPower(p_kw=family[0], p_max_kw=family[1])
    return found


def _family(curve: Curve, v_pu: Vector) -> tuple[list[float], list[list[float]]] | None:
    """A few available powers and the curve at each, if it reads that power."""
    if isinstance(curve, BlendedCurve) and isinstance(curve.blend, Hats):
        return curve.blend.knots_kw.tolist(), [part(v_pu).tolist() for part in curve.parts]
    return None


def _relayed(error: RefusedError) -> Problem:
    """The trainer's refusal of the request keeps its status; its own troubles are a 424."""
    status = error.status if error.status in (404, 409, 422, 429) else 424
    return Problem(status, f"The trainer answered: {error}")
