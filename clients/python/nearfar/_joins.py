"""A similarity join and its result."""

import math
from typing import Any, Literal, TypedDict

from nearfar._encoding import Id
from nearfar._jobs import Job
from nearfar._operations import Mode, Steps, operation
from nearfar._progress import Progress
from nearfar._results import Pair
from nearfar._session import path_of
from nearfar._sets import Measure

_PAGE = 32_768


class JoinOptions(TypedDict, total=False):
    max_similarity: float | None
    measure: Measure
    recall: float
    method: Literal["auto", "allpairs", "cpsjoin", "minhash"]
    output: Literal["pairs", "groups"]
    max_pairs: int
    seed: int


class JoinJob(Job[Mode]):
    """Asking for its pairs or groups waits until it is done."""

    @operation
    def wait(
        self, timeout: float | None = None, *, progress: Progress = False
    ) -> Steps["JoinJob[Mode]"]:
        """Wait until the join is done. Raises `JobError` if it fails or is cancelled."""
        yield from self._wait(timeout, progress)
        return self

    @operation
    def pairs(self, limit: int | None = None) -> Steps[list[Pair]]:
        """All pairs, or the first `limit`; the most similar come first."""
        entries = yield from self._entries("pairs", limit)
        return [Pair(entry["left"], entry["right"], entry["similarity"]) for entry in entries]

    @operation
    def groups(self, limit: int | None = None) -> Steps[list[list[Id]]]:
        """The sets of items that pairs connect."""
        return self._entries("groups", limit)

    def _entries(self, what: str, limit: int | None) -> Steps[list[Any]]:
        yield from self._wait(None, False)
        path, wanted = f"{path_of('joins', self.id)}/{what}", math.inf if limit is None else limit
        entries: list[Any] = []
        cursor: str | None = ""
        while cursor is not None and len(entries) < wanted:
            size = min(wanted - len(entries), _PAGE)
            page = yield from self._session.call("GET", path, limit=size, cursor=cursor)
            entries += page[what]
            cursor = page["next_cursor"]
        return entries
