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

Wait = Annotated[
    float,
    Field(
        ge=0,
        le=3600,
        description="The maximum number of seconds to wait for the job to end before replying.",
    ),
]

_CANCEL_WAIT = 5.0


class JobFacts(BaseModel):
    """A build, an import or a join that runs in the background."""

    id: str = Field(description="The job's id, as used in `/v1/jobs/{job_id}`.")
    kind: str = Field(description="`build`, `import` or `join`.")
    resource: str = Field(
        description="The name of the resource that it works on. For a join of two, `left × right`."
    )
    settings: dict[str, Any] | None = Field(
        description="The options of a join. Null for other kinds of job."
    )
    state: State = Field(
        description="A job is `queued`, then `running`, and ends as `done`, `failed` or "
        "`cancelled`."
    )
    progress: float = Field(
        ge=0, le=1, description="The estimated share of the work that is done, from 0 to 1."
    )
    result: dict[str, Any] | None = Field(
        description="Null until the job is done. Every result has `seconds`. A build adds `count` "
        "and `segments`; an import `count`, `rows`, `replaced` and `read_as`; and a join `pairs`, "
        "`groups`, `method`, `sketch`, `exact`, `estimated_recall`, `repetitions` and "
        "`candidates`."
    )
    error: Problem | None = Field(description="Why the job failed. Null unless it did.")
    created_at: float = Field(
        description="When the job was created, in seconds since the Unix epoch."
    )
    ended_at: float | None = Field(
        description="When the job ended, in seconds since the Unix epoch. Null until then."
    )


class JobList(BaseModel):
    """The jobs that the server has on record."""

    jobs: list[JobFacts] = Field(description="The jobs, newest first.")


def starts_job(reply: type[JobFacts] = JobFacts) -> dict[str, Any]:
    """The arguments of a route that starts one."""
    ended = {
        "model": reply,
        "description": "The job ended within `wait`. Its `state` tells whether it succeeded.",
    }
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
    """List the jobs, newest first. The newest 1,000 ended jobs are kept, for up to seven days."""
    return Json({"jobs": [job.describe() for job in catalog.jobs.all()]})


@router.get("/{job_id}", response_model=JobFacts)
async def describe_job(catalog: TheCatalog, job_id: str, wait: Wait = 0) -> Json:
    """Get a job's state, progress and result. With `wait`, the reply comes as soon as it ends."""
    job = catalog.jobs.get(job_id)
    await _ending(job, wait)
    return Json(job.describe())


@router.post("/{job_id}/cancel", response_model=JobFacts)
async def cancel_job(catalog: TheCatalog, job_id: str) -> Json:
    """Cancel a job. One that has already ended is left as it is, and its `state` says so."""
    job = catalog.jobs.get(job_id)
    await run_write(catalog, catalog.jobs.cancel, job)
    await _ending(job, _CANCEL_WAIT)
    return Json(job.describe())


@router.delete("/{job_id}", response_model=JobFacts)
async def delete_job(catalog: TheCatalog, job_id: str) -> Json:
    """Delete a job that has ended, and its result. One that has not ended is cancelled instead."""
    job = catalog.jobs.get(job_id)
    await run_write(catalog, catalog.jobs.drop if job.ended.done() else catalog.jobs.cancel, job)
    await _ending(job, _CANCEL_WAIT)
    return Json(job.describe())


async def _ending(job: Job, seconds: float) -> None:
    if seconds and not job.ended.done():
        await while_connected(asyncio.wait([asyncio.wrap_future(job.ended)], timeout=seconds))
