"""The trainer's routes."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Body, FastAPI, Response
from fastapi import Path as InPath
from fastapi.exceptions import RequestValidationError
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Metric,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector
from starlette.exceptions import HTTPException

from equivar.bundle.manifest import MANIFEST_FILE
from equivar.bundle.store import Bundle
from equivar.errors import EquivarError
from equivar.study.model import Study
from equivar.web import api_pages
from equivar.web.guard import Guard
from equivar.web.problems import answer_error
from equivar_trainer.service.catalog import BundleEntry, Catalog, study_digest
from equivar_trainer.service.jobs import MAX_OPEN_JOBS, Job, JobQueue
from equivar_trainer.service.limits import JobLimits
from equivar_trainer.service.submission import JOB_EXAMPLES, JobRequest

MAX_BODY_BYTES = 64 * 2**20
_AGENT_ROUTES = r"GET /v1/bundles/[^/]+(/files/[^/]+)?"
_PUBLIC = f"GET /health|{api_pages.PUBLIC}"

BundleId = Annotated[str, InPath(description="An id from `/v1/bundles`, or `current`.")]


def create_app(
    study: Study,
    store: Path,
    *,
    models: Bundle | None = None,
    token: str | None = None,
    limits: JobLimits | None = None,
) -> FastAPI:
    """Serves `models`, or else the store's bundle for the study, or else trains one."""
    catalog, limits = Catalog(store), limits or JobLimits()
    if models is not None:
        models.fleet(study)
        catalog.write(models)
        catalog.publish(models.manifest, current=True)
    trained = models is not None or catalog.resume(study_digest(study), study.spec.training.method)
    queue = JobQueue(store, catalog, study.name, study.path, limits)

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        if not trained:
            await queue.submit(JobRequest())
        runner = asyncio.create_task(queue.run())
        yield
        runner.cancel()
        with suppress(asyncio.CancelledError):
            await runner

    app = FastAPI(
        title="Equivar trainer",
        description=(
            "Fits Volt/Var curves and serves them as bundles. Jobs run one at a time, and up to "
            f"{MAX_OPEN_JOBS} may be open. Here a job may take {limits}."
        ),
        lifespan=lifespan,
        **api_pages.APP_SETTINGS,
    )
    app.add_middleware(api_pages.ApiPages)
    app.add_middleware(
        Guard, token=token, max_body_bytes=MAX_BODY_BYTES, public=_PUBLIC, agent=_AGENT_ROUTES
    )
    for kind in (EquivarError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, answer_error)
    registry = CollectorRegistry()
    registry.register(_Metrics(catalog, queue))
    ProcessCollector(registry=registry)

    app.include_router(_job_routes(queue), tags=["Jobs"])
    app.include_router(_bundle_routes(catalog), tags=["Bundles"])

    @app.get("/health", tags=["Monitoring"])
    async def health() -> dict[str, str]:
        """Answers once the trainer serves, also while it trains. It needs no token."""
        return {"status": "ok"}

    @app.get("/metrics", response_class=Response, tags=["Monitoring"])
    async def metrics() -> Response:
        """For Prometheus: bundles, open jobs, and finished jobs by status."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return app


def _bundle_routes(catalog: Catalog) -> APIRouter:
    routes = APIRouter(prefix="/v1/bundles")

    @routes.get("")
    async def list_bundles() -> list[BundleEntry]:
        """The bundles in the store, newest first. `current` marks the trainer's own study's."""
        return catalog.entries

    @routes.get("/{bundle_id}")
    def get_manifest(bundle_id: BundleId) -> Response:
        """The bundle's method, DERs, certificate, settings and hashes. `X-Bundle-Id` is its id."""
        return get_file(bundle_id, MANIFEST_FILE)

    @routes.get("/{bundle_id}/files/{name}", response_class=Response)
    def get_file(bundle_id: BundleId, name: str) -> Response:
        """One file of the bundle: `manifest.json`, or `<der id>.onnx`."""
        found = catalog.resolve(bundle_id)
        media_type = "application/json" if name == MANIFEST_FILE else "application/octet-stream"
        return Response(catalog.read(found, name), 200, {"x-bundle-id": found}, media_type)

    @routes.get("/{bundle_id}/archive", response_class=Response)
    def get_archive(bundle_id: BundleId) -> Response:
        """Every file of the bundle, as a zip."""
        found = catalog.resolve(bundle_id)
        headers = {"content-disposition": f'attachment; filename="{found}.zip"'}
        return Response(catalog.archive(found), 200, headers, "application/zip")

    return routes


def _job_routes(queue: JobQueue) -> APIRouter:
    routes = APIRouter(prefix="/v1/jobs")

    @routes.post("", status_code=202)
    async def submit_job(
        response: Response,
        request: Annotated[JobRequest | None, Body(openapi_examples=JOB_EXAMPLES)] = None,
    ) -> Job:
        """Train the trainer's own study again, or a study sent with its files.

        A sent study may name only those files, and no path on the server. The job is queued, and
        `Location` says where to watch it.
        """
        job = await queue.submit(request or JobRequest())
        response.headers["location"] = f"/v1/jobs/{job.id}"
        return job

    @routes.get("")
    async def list_jobs() -> list[Job]:
        """The open jobs and the latest finished ones, newest first."""
        return queue.jobs

    @routes.get("/{job_id}")
    async def get_job(job_id: str) -> Job:
        """The job's progress. At the end it has a `bundle`, or an `error` that says why not."""
        return queue.get(job_id)

    @routes.delete("/{job_id}")
    async def cancel_job(job_id: str) -> Job:
        """Stop a queued or running job. It is a 409 if the job has succeeded or failed."""
        return queue.cancel(job_id)

    return routes


class _Metrics(Collector):
    def __init__(self, catalog: Catalog, queue: JobQueue) -> None:
        self._catalog, self._queue = catalog, queue

    def collect(self) -> Iterator[Metric]:
        bundles, waiting = len(self._catalog.entries), len(self._queue.open_jobs())
        yield GaugeMetricFamily("equivar_trainer_bundles", "Bundles in the store.", bundles)
        yield GaugeMetricFamily("equivar_trainer_open_jobs", "Jobs queued or running.", waiting)
        finished = CounterMetricFamily("equivar_trainer_jobs", "Jobs finished.", labels=["status"])
        for status in ("succeeded", "failed", "cancelled"):
            finished.add_metric([status], self._queue.outcomes[status])
        yield finished
