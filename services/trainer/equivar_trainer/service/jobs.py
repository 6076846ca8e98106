"""The job queue: one job at a time, each in a process of its own."""

import asyncio
import json
import logging
import os
import secrets
import shutil
import sys
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field, TypeAdapter

from equivar.bundle.store import load_bundle
from equivar.errors import EquivarError
from equivar.study.spec import Devices, Inputs, Method
from equivar.web.credentials import TOKEN_VARIABLE
from equivar.web.problems import Problem
from equivar_trainer.service.catalog import Catalog
from equivar_trainer.service.disk import read_records, write_records
from equivar_trainer.service.limits import JobLimits
from equivar_trainer.service.submission import STUDY_FILE, JobRequest, unpack

MAX_OPEN_JOBS = 8
MAX_KEPT_JOBS = 100
WORKER = (sys.executable, "-P", "-m", "equivar_trainer.service.worker")
_INTERRUPTED = "The trainer stopped before this job finished. Submit it again."

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]

_log = logging.getLogger(__name__)


class Job(BaseModel):
    id: str
    status: Status = "queued"
    study: str
    submitted: bool = Field(description="Whether the study came with the request.")
    method: Method | None
    inputs: Inputs | None = None
    tune: Devices | None = None
    stage: str | None = None
    done: int = 0
    total: int = 0
    bundle: str | None = None
    error: str | None = None
    notes: list[str] = Field(default=[], description="What was mended or assumed in reading.")
    created: datetime
    finished: datetime | None = None


_JOBS = TypeAdapter(list[Job])


class JobQueue:
    """Used from the event loop only. Jobs left open by an earlier process are marked failed."""

    def __init__(
        self,
        store: Path,
        catalog: Catalog,
        study_name: str,
        study_path: Path | None,
        limits: JobLimits | None = None,
    ) -> None:
        self._limits = limits or JobLimits()
        self._index, self._work, self._catalog = store / "jobs.json", store / "job-files", catalog
        self._study_name, self._study_path = study_name, study_path
        self._arrived = asyncio.Event()
        self._process: asyncio.subprocess.Process | None = None
        self.jobs = read_records(self._index, _JOBS)
        """Newest first."""
        self.outcomes: Counter[Status] = Counter()
        for job in self.open_jobs():
            self._finish(job, "failed", _INTERRUPTED)
            shutil.rmtree(self._work / job.id, ignore_errors=True)

    def open_jobs(self) -> list[Job]:
        return [job for job in self.jobs if job.finished is None]

    def get(self, job_id: str) -> Job:
        for job in self.jobs:
            if job.id == job_id:
                return job
        raise Problem(404, f'There is no job "{job_id}". See GET /v1/jobs.')

    async def submit(self, request: JobRequest) -> Job:
        self._require_room()
        job = Job(
            id=secrets.token_hex(6),
            study=self._study_name,
            submitted=request.study is not None,
            method=request.method,
            inputs=request.inputs,
            tune=request.tune,
            created=datetime.now(UTC),
        )
        if job.submitted:
            try:
                job.study = await asyncio.to_thread(unpack, request, self._work / job.id / "study")
                self._require_room()
            except BaseException:
                shutil.rmtree(self._work / job.id, ignore_errors=True)
                raise
        self.jobs.insert(0, job)
        self._save()
        self._arrived.set()
        return job

    def cancel(self, job_id: str) -> Job:
        job = self.get(job_id)
        if job.status == "running":
            self._kill_worker()
        elif job.status == "queued":
            shutil.rmtree(self._work / job.id, ignore_errors=True)
        elif job.status != "cancelled":
            raise Problem(409, f"Job {job.id} has already {job.status}.")
        self._finish(job, "cancelled")
        return job

    async def run(self) -> None:
        """Work through the queue until cancelled."""
        while True:
            while not (waiting := self.open_jobs()):
                self._arrived.clear()
                await self._arrived.wait()
            job = waiting[-1]
            try:
                await self._train(job)
            except (EquivarError, OSError, ValueError) as error:
                self._finish(job, "failed", str(error))
            finally:
                self._kill_worker()
                self._finish(job, "failed", _INTERRUPTED)
                shutil.rmtree(self._work / job.id, ignore_errors=True)

    async def _train(self, job: Job) -> None:
        job.status = "running"
        _log.info("job started", extra={"job": job.id, "study": job.study})
        out = self._work / job.id / "bundle"
        study = out.with_name("study") / STUDY_FILE if job.submitted else self._study_path
        task: dict[str, object] = {"study": study, "confined": job.submitted, "out": out}
        task |= {"method": job.method, "inputs": job.inputs, "tune": job.tune}
        pipe = asyncio.subprocess.PIPE
        environment = {key: value for key, value in os.environ.items() if key != TOKEN_VARIABLE}
        self._process = process = await asyncio.create_subprocess_exec(
            *WORKER, stdin=pipe, stdout=pipe, env=environment, limit=1 << 24
        )
        assert process.stdin is not None and process.stdout is not None
        process.stdin.write(json.dumps(task, default=str).encode() + b"\n")
        digest, watch = None, asyncio.create_task(self._enforce_limits(job, process.pid))
        try:
            async for line in process.stdout:
                if job.finished is not None:
                    return
                fields = json.loads(line)
                digest = fields.pop("study_digest", digest)
                for name, value in fields.items():
                    setattr(job, name, value)
            code = await process.wait()
        finally:
            watch.cancel()
        if code:
            end = f"was killed by signal {-code}" if code < 0 else "crashed; see the trainer's log"
            raise EquivarError(job.error or f"The training process {end}.")
        bundle = await asyncio.to_thread(load_bundle, out)
        await asyncio.to_thread(self._catalog.write, bundle)
        if job.finished is None:
            own = not job.submitted
            self._catalog.publish(bundle.manifest, current=own, digest=digest if own else None)
            job.bundle = bundle.manifest.id
            self._finish(job, "succeeded")

    async def _enforce_limits(self, job: Job, pid: int) -> None:
        self._finish(job, "failed", await self._limits.exceeded_by(pid))
        self._kill_worker()

    def _require_room(self) -> None:
        if len(self.open_jobs()) >= MAX_OPEN_JOBS:
            detail = f"The queue is at its limit of {MAX_OPEN_JOBS} jobs. Wait, or cancel one."
            raise Problem(429, detail, {"retry-after": "30"})

    def _kill_worker(self) -> None:
        if self._process is not None and self._process.returncode is None:
            with suppress(ProcessLookupError):
                self._process.kill()

    def _finish(self, job: Job, status: Status, error: str | None = None) -> None:
        """Only a job's first outcome counts."""
        if job.finished is not None:
            return
        job.status, job.error, job.finished = status, error, datetime.now(UTC)
        self.outcomes[status] += 1
        level = logging.WARNING if error else logging.INFO
        summary = f"job {status}: {error}" if error else f"job {status}"
        _log.log(level, summary, extra={"job": job.id, "bundle": job.bundle})
        self._save()

    def _save(self) -> None:
        newest, older = self.jobs[:MAX_KEPT_JOBS], self.jobs[MAX_KEPT_JOBS:]
        self.jobs = [*newest, *(job for job in older if job.finished is None)]
        try:
            write_records(self._index, _JOBS, self.jobs)
        except OSError as error:
            _log.error("the list of jobs cannot be saved: %s", error.strerror)
