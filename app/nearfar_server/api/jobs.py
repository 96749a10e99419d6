"""Watching and cancelling jobs."""

import asyncio
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import BaseModel, Field

from nearfar_server.api.problems import Problem
from nearfar_server.api.replies import Json
from nearfar_server.api.routing import TheCatalog, new_router
from nearfar_server.api.waiting import run_write, while_connected
from nearfar_server.catalog.registry import Catalog
from nearfar_server.jobs import Job, State

Wait = Annotated[float, Field(ge=0, le=3600, description="Seconds to wait for the job to end.")]

_CANCEL_WAIT = 5.0


class JobFacts(BaseModel):
    id: str
    kind: str
    resource: str = Field(description="The name of what it works on.")
    settings: dict[str, Any] | None = Field(description="Of a join: what it was asked for.")
    state: State
    progress: float = Field(ge=0, le=1)
    result: dict[str, Any] | None
    error: Problem | None
    created_at: float = Field(description="In seconds since 1970, UTC.")
    ended_at: float | None


class JobList(BaseModel):
    jobs: list[JobFacts]


def starts_job(reply: type[JobFacts] = JobFacts) -> dict[str, Any]:
    """The arguments of a route that starts one."""
    ended = {"model": reply, "description": "The job ended within `wait`."}
    return {"status_code": 202, "response_model": reply, "responses": {200: ended}}


router = new_router("/v1/jobs", "jobs")


async def started(catalog: Catalog, job: Job, wait: float, warnings: Sequence[str] = ()) -> Json:
    await _ending(job, wait)
    status = 200 if wait and job.ended.done() else 202
    location = f"{catalog.settings.root_path}/v1/jobs/{job.id}"
    return Json(
        job.describe() | ({"warnings": warnings} if warnings else {}),
        status,
        {"Location": location},
    )


@router.get("", response_model=JobList)
async def list_jobs(catalog: TheCatalog) -> Json:
    """Newest first."""
    return Json({"jobs": [job.describe() for job in catalog.jobs.all()]})


@router.get("/{job_id}", response_model=JobFacts)
async def describe_job(catalog: TheCatalog, job_id: str, wait: Wait = 0) -> Json:
    job = catalog.jobs.get(job_id)
    await _ending(job, wait)
    return Json(job.describe())


@router.delete("/{job_id}", response_model=JobFacts)
async def delete_job(catalog: TheCatalog, job_id: str) -> Json:
    """Cancel a job or, if it has ended, drop it and its result."""
    job = catalog.jobs.get(job_id)
    await run_write(catalog, catalog.jobs.drop if job.ended.done() else catalog.jobs.cancel, job)
    await _ending(job, _CANCEL_WAIT)
    return Json(job.describe())


async def _ending(job: Job, seconds: float) -> None:
    if seconds and not job.ended.done():
        await while_connected(asyncio.wait([asyncio.wrap_future(job.ended)], timeout=seconds))
