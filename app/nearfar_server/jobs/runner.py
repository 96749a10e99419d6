"""Running jobs, and keeping their outcomes across restarts."""

import threading
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from nearfar_engine import CancelledError
from nearfar_server.cancellation import current_check
from nearfar_server.errors import (
    BusyError,
    InterruptedJobError,
    NotFoundError,
    as_problem,
    forget_frames,
    logger,
    quoted,
)
from nearfar_server.jobs.job import KIND, Job, State
from nearfar_server.jobs.lanes import Lanes
from nearfar_server.memory import JOB, Accountant, Reservation
from nearfar_server.storage import Store

Work = Callable[[Job], Mapping[str, Any]]

_KEPT_SECONDS = 7 * 24 * 3600
_KEPT_JOBS = 1000


class Jobs:
    """Each job may use all the cores, and has a reservation of memory until it ends."""

    def __init__(self, store: Store, memory: Accountant, most_waiting: int) -> None:
        self._store, self._memory, self._most_waiting = store, memory, most_waiting
        self._jobs: dict[str, Job] = {}
        self.lanes = Lanes()
        self._lock = threading.RLock()
        self._closing = False

    def load(self) -> None:
        for record in self._store.records():
            if record.kind == KIND:
                job = self._jobs[record.id] = Job(**record.document)
                if job.ended_at is None:
                    self._interrupt(job)

    def start(
        self,
        kind: str,
        resource: str,
        work: Work,
        settings: Mapping[str, Any] | None = None,
        lane: str | None = None,
    ) -> Job:
        """The jobs of one `lane`, which by default is their kind, run one at a time, in order."""
        job = Job(kind, resource, settings=settings)
        with self._lock:
            if sum(other.state == "queued" for other in self.all()) >= self._most_waiting:
                raise BusyError(
                    f"{self._most_waiting} jobs are queued; wait for some to end, or cancel them"
                )
            self._store.commit(job.record())
            self._jobs[job.id] = job
            self.lanes.submit(lane or kind, partial(self._run, job, work))
        return job

    def all(self) -> list[Job]:
        """Newest first."""
        return list(self._jobs.values())[::-1]

    def get(self, job_id: str) -> Job:
        if job := self._jobs.get(job_id):
            return job
        raise NotFoundError(f"there is no job {quoted(job_id)}; it may have expired")

    def cancel(self, job: Job) -> None:
        with self._lock:
            job.cancelled.set()
            if job.state == "queued":
                self._end(job, "cancelled")

    def drop(self, job: Job) -> None:
        with self._lock:
            self._store.delete(job.record())
            self._jobs.pop(job.id, None)

    def expire(self) -> None:
        ended = [(job, job.ended_at) for job in self.all() if job.ended_at is not None]
        for position, (job, ended_at) in enumerate(ended):
            if position >= _KEPT_JOBS or time.time() - ended_at > _KEPT_SECONDS:
                self.drop(job)

    def interrupt(self) -> None:
        self._closing = True
        for job in self.all():
            job.cancelled.set()

    def close(self) -> None:
        self.interrupt()
        self.lanes.join()

    def _run(self, job: Job, work: Work) -> None:
        with self._lock:
            if job.state != "queued":
                return
            job.state = "running"
        try:
            current_check.set(job.check)
            job.check()
            with Reservation.of(self._memory, JOB):
                job.result = _leaving_no_frames(work, job)
        except CancelledError:
            if self._closing:
                self._interrupt(job)
            else:
                self._end(job, "cancelled")
        except Exception as error:
            job.error = as_problem(error).document()
            self._end(job, "failed")
        else:
            job.progress = 1.0
            self._end(job, "done")

    def _interrupt(self, job: Job) -> None:
        job.error = InterruptedJobError(
            "the server stopped before the job ended; start the job again"
        ).document()
        self._end(job, "failed")

    def _end(self, job: Job, state: State) -> None:
        """The outcome is stored before it is shown."""
        with self._lock:
            outcome = {"state": state, "ended_at": time.time()}
            try:
                self._store.commit(job.record(**outcome))
            except Exception:
                logger.exception(
                    "The outcome of job %s could not be saved, and will be lost at a restart",
                    job.id,
                )
            vars(job).update(outcome)
        job.ended.set_result(None)


def _leaving_no_frames(work: Work, job: Job) -> Mapping[str, Any]:
    """The data of a job that fails is freed at once, while its memory is still reserved."""
    try:
        return work(job)
    except Exception as error:
        forget_frames(error)
        raise
