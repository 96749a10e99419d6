"""Work that goes on in the server after the call that started it."""

import math
import time
from collections.abc import Mapping
from typing import Any, Literal

from nearfar._errors import JobError, WaitTimeoutError
from nearfar._operations import Driven, Mode, Steps, operation
from nearfar._progress import Progress, reporter
from nearfar._session import Session, path_of

_POLL, _POLL_WITH_PROGRESS = 5.0, 0.2


class Job(Driven[Mode]):
    """A build, an import or a join that runs on the server.

    Its fields are as the server last reported them; `refresh` and `wait` update them.
    """

    id: str
    """The job's id, by which `Client.job` finds it again."""
    kind: str
    """`"build"`, `"import"` or `"join"`."""
    resource: str
    """The name of the resource that it works on. For a join of two, `"left × right"`."""
    state: Literal["queued", "running", "done", "failed", "cancelled"]
    """`"queued"`, `"running"`, `"done"`, `"failed"` or `"cancelled"`."""
    progress: float
    """The estimated share of the work that is done, from 0 to 1."""
    result: dict[str, Any] | None
    """A summary of the work, such as `count` and `seconds`. It is None until the job is done."""
    error: dict[str, Any] | None
    """If the job failed, the `status`, `code`, `title` and `detail` of the error."""

    def __init__(self, session: Session[Mode], fields: Mapping[str, Any]) -> None:
        self._session, self._mode = session, session.mode
        self._update(fields)

    def __repr__(self) -> str:
        return f"Job({self.id!r}, kind={self.kind!r}, state={self.state!r})"

    @operation
    def refresh(self) -> Steps["Job[Mode]"]:
        """Fetch the job's current state, and return the job."""
        yield from self._ask("GET")
        return self

    @operation
    def wait(
        self, timeout: float | None = None, *, progress: Progress = False
    ) -> Steps["Job[Mode]"]:
        """Wait until the job is done, and return it.

        Args:
            timeout: The maximum number of seconds to wait. By default there is no limit.

        Raises:
            JobError: The job failed or was cancelled.
            WaitTimeoutError: The time ran out. The job continues.
        """
        yield from self._wait(timeout, progress)
        return self

    @operation
    def cancel(self) -> Steps["Job[Mode]"]:
        """Cancel the job, and return it. One that has already ended keeps its state and result."""
        self._update((yield from self._session.call("POST", f"{path_of('jobs', self.id)}/cancel")))
        return self

    @operation
    def drop(self) -> Steps[None]:
        """Delete a job that has ended, and its result. One that has not is cancelled instead."""
        yield from self._ask("DELETE", repeatable=False)

    def _wait(self, timeout: float | None, progress: Progress) -> Steps[None]:
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        patience = (self._mode._pool.config.timeout.read or math.inf) / 2
        poll = min(_POLL_WITH_PROGRESS if progress else _POLL, patience)
        with reporter(progress, f"{self.kind.capitalize()} of {self.resource}") as report:
            while self._is_active():
                yield from self._ask("GET", wait=max(min(poll, deadline - time.monotonic()), 0))
                if self._is_active():
                    report(self.progress)
                    if time.monotonic() >= deadline:
                        raise WaitTimeoutError(
                            f"job {self.id} is still {self.state} after {timeout} s"
                        )
            report(self.progress)
        if self.error:
            raise JobError(self.error["detail"], self.error["status"], self.error["code"])
        if self.state == "cancelled":
            raise JobError(f"job {self.id} was cancelled", 409, "cancelled")

    def _is_active(self) -> bool:
        return self.state in ("queued", "running")

    def _ask(self, method: str, **options: Any) -> Steps[None]:
        self._update((yield from self._session.call(method, path_of("jobs", self.id), **options)))

    def _update(self, fields: Mapping[str, Any]) -> None:
        vars(self).update({name: fields[name] for name in Job.__annotations__})
