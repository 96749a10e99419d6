"""A join's pairs and groups on disk, in chunks that each hold the ids that they need.

The job's bundles are `summary`, `pairs/N` and `groups/N`. Pairs are sorted, most similar first,
or for a top-k join by left item first. A chunk of pairs has `similarities` or else `distances`.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import orjson

from nearfar_engine import Joined, Task
from nearfar_engine.arrays import Array
from nearfar_engine.joins import DistancePairs, Pairs
from nearfar_engine.task import slices
from nearfar_server.catalog.collection.columns import Columns, Ragged, gather
from nearfar_server.catalog.joins.pair_order import most_similar_first
from nearfar_server.errors import ConflictError, InvalidError, NotFoundError, quoted
from nearfar_server.jobs import Job
from nearfar_server.storage import Arrays, Store

What = Literal["pairs", "groups"]

_CHUNK = 1 << 15


def bundles_of(
    joined: Joined, sides: list[Ragged], is_sorted: bool, task: Task
) -> Iterator[tuple[str, Arrays]]:
    """One at a time, so that each can be on disk before the next is made."""
    ids = gather([(Columns.of({"ids": side}), None) for side in sides]).ragged["ids"]
    (items, starts), pairs = joined.groups, joined.pairs
    for number, some in enumerate(slices(len(starts) - 1, _CHUNK)):
        bounds = starts[some.start : some.stop + 1]
        members = ids.take(items[bounds[0] : bounds[-1]])
        yield f"groups/{number}", _with_ids(members, starts=bounds - bounds[0])
    if pairs:
        yield from _pair_bundles(pairs, ids, len(ids) - len(sides[-1]), is_sorted, task)
    longest = np.diff(ids.offsets).max(initial=0)
    summary = {
        "pairs": len(pairs.left) if pairs else -1,
        "groups": len(starts) - 1,
        "chunk": _CHUNK,
        "distances": isinstance(pairs, DistancePairs),
        "integers": ord('"') not in ids.values
        and (longest < 19 or all(int(text) < 2**63 for text in ids)),
    }
    yield "summary", {name: np.array(value) for name, value in summary.items()}


def _pair_bundles(
    pairs: Pairs | DistancePairs, ids: Ragged, first_right: int, is_sorted: bool, task: Task
) -> Iterator[tuple[str, Arrays]]:
    if isinstance(pairs, Pairs) and not is_sorted:
        pairs, task = most_similar_first(pairs, task.part(0.5)), task.part(0.5)
    (left, right, values), name = pairs, pairs._fields[-1]
    for number, some in enumerate(slices(len(left), _CHUNK)):
        task.check()
        used, positions = np.unique([left[some], right[some] + first_right], return_inverse=True)
        ends = positions.astype(np.uint16).reshape(2, -1)
        yield f"pairs/{number}", _with_ids(ids.take(used), ends=ends, **{name: values[some]})
        task.advance(ends.shape[1] / len(left))


def _with_ids(ids: Ragged, **arrays: Array) -> Arrays:
    return {"ids": ids.values, "offsets": ids.offsets, **arrays}


class JoinResult:
    """The pairs or the groups of a join that is done."""

    def __init__(self, store: Store, job: Job, what: What) -> None:
        if job.kind != "join":
            raise NotFoundError(f"the job {quoted(job.id)} is not a join")
        if job.state != "done":
            raise ConflictError(f"the join is {job.state}, not done; see GET /v1/jobs/{job.id}")
        self._store, self._job, self.what = store, job, what
        summary = self._read("summary")
        self.count, self._chunk = int(summary[what]), int(summary["chunk"])
        self.has_integer_ids = bool(summary["integers"])
        """Whether every id is a signed 64-bit integer."""
        self.value = "distance" if summary.get("distances") else "similarity"
        """The name of each pair's number."""
        if self.count < 0:
            raise ConflictError('this join kept only its groups; run it with "output": "pairs"')

    def page(self, cursor: str | None, limit: int) -> dict[str, Any]:
        start = int(cursor or 0)
        if start > self.count:
            raise InvalidError("cursor: expected the `next_cursor` of an earlier page")
        stop = min(start + limit, self.count)
        entries = [entry for chunk in self.chunks(start, stop) for entry in chunk]
        return {self.what: entries, "next_cursor": str(stop) if stop < self.count else None}

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[list[Any]]:
        """Pairs as objects, or groups as lists of ids."""
        stop = self.count if stop is None else stop
        for first in range(start - start % self._chunk, stop, self._chunk):
            arrays = self._read(f"{self.what}/{first // self._chunk}")
            ids = orjson.loads(b"[%b]" % b",".join(Ragged(arrays["ids"], arrays["offsets"])))
            low, high = max(start - first, 0), stop - first
            if self.what == "groups":
                yield [ids[a:b] for a, b in pairwise(arrays["starts"][low : high + 1].tolist())]
            else:
                values = arrays["distances" if self.value == "distance" else "similarities"]
                columns = *arrays["ends"][:, low:high].tolist(), values[low:high].tolist()
                yield [
                    {"left": ids[left], "right": ids[right], self.value: value}
                    for left, right, value in zip(*columns, strict=True)
                ]

    def _read(self, label: str) -> dict[str, Array]:
        return self._store.read(self._job.id, label)
