"""One job and its state."""

import threading
import time
import uuid
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Literal

from nearfar_engine import CancelledError
from nearfar_server.storage import Record

State = Literal["queued", "running", "done", "failed", "cancelled"]

KIND = "job"


@dataclass(eq=False)
class Job:
    kind: str
    resource: str
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    state: State = "queued"
    settings: Mapping[str, Any] | None = None
    progress: float = 0.0
    result: Mapping[str, Any] | None = None
    error: Mapping[str, Any] | None = None
    created_at: float = field(default_factory=time.time)
    ended_at: float | None = None

    def __post_init__(self) -> None:
        self.cancelled = threading.Event()
        self.ended: Future[None] = Future()
        # A running future cannot be cancelled by a waiter that gives up.
        self.ended.set_running_or_notify_cancel()
        if self.ended_at is not None:
            self.ended.set_result(None)

    def check(self) -> None:
        if self.cancelled.is_set():
            raise CancelledError

    def advance(self, share: float) -> None:
        self.progress = min(self.progress + share, 0.999)

    def describe(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return fields | {"progress": round(self.progress, 3)}

    def record(self, **changes: Any) -> Record:
        return Record(self.id, KIND, None, self.describe() | changes)

    def record_as_done(self, result: Mapping[str, Any]) -> Record:
        """To commit together with the job's last change, so that no kill can come between them."""
        return self.record(state="done", progress=1.0, result=result, ended_at=time.time())
