"""A similarity join and its result."""

import math
from collections.abc import Callable
from typing import Any, Literal, TypedDict

import numpy as np
from numpy.typing import NDArray

from nearfar._encoding import Id
from nearfar._jobs import Job
from nearfar._operations import Mode, Steps, operation
from nearfar._progress import Progress
from nearfar._results import DistancePair, Pair, id_array
from nearfar._selection import Where
from nearfar._session import path_of
from nearfar._sets import Measure

_PAGE = 32_768


class JoinOptions(TypedDict, total=False):
    max_similarity: float | None
    """The maximum similarity of a pair, to leave out copies."""
    measure: Measure | None
    """For sets, a measure of `SetCollection.search`; `"jaccard"` by default. Indexes take
    `"cosine"`, or, with `k` and no `measure`, are joined by their own metric."""
    left_where: Where | None
    """Conditions on the left items. Without `right`, they apply to both sides unless `right_where`
    is given."""
    right_where: Where | None
    """Conditions on the right items. `{}` allows all."""
    recall: float
    """The minimum share of the true pairs to find. The default, 1, means exact."""
    method: Literal["auto", "allpairs", "cpsjoin", "minhash", "graph"]
    """`"auto"` (the default) chooses by estimated cost, and `"allpairs"` is exact. `"cpsjoin"` and
    `"minhash"` need a `recall` below 1 and take no `k`. `"graph"` joins indexes approximately, and
    needs `k`."""
    candidates: int | None
    """For the method `"graph"`, the beam width."""
    output: Literal["pairs", "groups"]
    """`"pairs"` (the default) keeps pairs and groups. `"groups"` keeps only the groups, so without
    `k` it is not limited by `max_pairs`."""
    max_pairs: int
    """A join with more pairs than this fails. The default is 50 million."""
    seed: int
    """The seed of an approximate join, 0 by default."""


class JoinJob(Job[Mode]):
    """The `Job` of a join, with methods that fetch its result.

    These wait until the join is done, and raise `JobError` if it fails. The `result` has the counts
    `pairs` and `groups`, and tells whether the join was `exact`.
    """

    @operation
    def wait(
        self, timeout: float | None = None, *, progress: Progress = False
    ) -> Steps["JoinJob[Mode]"]:
        """Wait for at most `timeout` seconds until the join is done, as `Job.wait` does."""
        yield from self._wait(timeout, progress)
        return self

    @operation
    def pairs(self, limit: int | None = None) -> Steps[list[Any]]:
        """Fetch all pairs, or the first `limit`.

        Each is a `Pair`, or a `DistancePair` if indexes were joined by their metric. The most
        similar come first. For a join with `k`, they are grouped by left item, each with its best
        pair first.

        Raises:
            ConflictError: The join kept only its groups.
        """
        pages = yield from self._pages("pairs", limit, _pairs_of)
        return [pair for page in pages for pair in page]

    @operation
    def arrays(self) -> Steps[tuple[NDArray[Any], NDArray[Any], NDArray[np.float64]]]:
        """Fetch all pairs as three arrays: left ids, right ids, and similarities or distances.

        This takes much less memory than `pairs`. Ids are int64 if all fit, and else objects.
        """
        pages = yield from self._pages("pairs", None, _arrays_of)
        left, right, values = map(np.concatenate, zip(*pages, strict=True))
        return left, right, values

    @operation
    def groups(self, limit: int | None = None) -> Steps[list[list[Id]]]:
        """Fetch all groups, or the first `limit`.

        A group lists the ids of items that are connected by pairs, directly or indirectly.
        """
        pages = yield from self._pages("groups", limit, list)
        return [group for page in pages for group in page]

    def _pages(
        self, what: str, limit: int | None, convert: Callable[[list[Any]], Any]
    ) -> Steps[list[Any]]:
        """Each is converted as it comes, since its JSON objects take far more memory."""
        yield from self._wait(None, False)
        path, wanted = f"{path_of('joins', self.id)}/{what}", math.inf if limit is None else limit
        pages: list[Any] = []
        cursor: str | None = ""
        while cursor is not None and wanted > 0:
            page = yield from self._session.call(
                "GET", path, limit=min(wanted, _PAGE), cursor=cursor
            )
            pages.append(convert(page[what]))
            cursor, wanted = page["next_cursor"], wanted - len(page[what])
        return pages


def _value_name(entries: list[dict[str, Any]]) -> str:
    return "distance" if entries and "distance" in entries[0] else "similarity"


def _pairs_of(entries: list[dict[str, Any]]) -> list[Pair | DistancePair]:
    value = _value_name(entries)
    kind = DistancePair if value == "distance" else Pair
    return [kind(entry["left"], entry["right"], entry[value]) for entry in entries]


def _arrays_of(entries: list[dict[str, Any]]) -> tuple[NDArray[Any], ...]:
    names = "left", "right", _value_name(entries)
    left, right, values = ([entry[name] for entry in entries] for name in names)
    return id_array(left), id_array(right), np.array(values, np.float64)
