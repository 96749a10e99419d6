"""Search over several inverted indexes as if they were one."""

from collections.abc import Callable, Sequence

import numpy as np

from nearfar_engine.arrays import Doubles, Longs, Mask
from nearfar_engine.kernels.pool import Pool
from nearfar_engine.kernels.topk import NO_MASK, sort_hits
from nearfar_engine.sets.corpus.postings import InvertedIndex
from nearfar_engine.sets.corpus.prepared import Sets
from nearfar_engine.sets.measures import Rule
from nearfar_engine.sets.search.scoring import PostingsView, new_heaps
from nearfar_engine.sets.search.walk import add_hits
from nearfar_engine.task import split_batch

_GROUP = 256
"""The most queries of a batch that a thread takes at a time."""
_WORK_BETWEEN_CHECKS = 1e7
"""In entries of posting lists, which take a few nanoseconds each."""


def search_sets(
    indexes: Sequence[InvertedIndex],
    queries: Sets,
    rule: Rule,
    k: int,
    *,
    allowed: Sequence[Mask | None],
    skip: Longs,
    pool: Pool,
    check: Callable[[], None],
) -> list[tuple[Longs, Doubles]]:
    """Each query's best k rows and their similarities, best first. Earlier rows win ties.

    No query may repeat a token: the kernels rely on that, and do not check it.

    Rows are numbered through the indexes. `allowed` has a flag for each row of each index, or
    None for one that is all allowed. `skip` names one row for each query to leave out, or -1.
    `check` is called now and then, and may raise to stop the batch.
    """
    offsets = np.cumsum([0, *(len(index.postings.rows) for index in indexes)]).tolist()
    views = [
        PostingsView(
            index.postings, NO_MASK if mask is None else np.require(mask, None, "W"), offset
        )
        for index, mask, offset in zip(indexes, allowed, offsets[:-1], strict=True)
    ]
    topk = new_heaps(min(k, offsets[-1]) or 1, skip)

    def search_group(some: slice) -> None:
        for index, view in zip(indexes, views, strict=True):
            left = some
            while left.start < left.stop:
                check()
                coded = index.encode(queries.part(left))
                done = add_hits(view, coded, rule, topk.part(left), _WORK_BETWEEN_CHECKS)
                left = slice(left.start + done, left.stop)
        sort_hits(topk.part(some), -1.0)

    pool.spread(search_group, split_batch(len(skip), _GROUP, pool.threads))
    return [
        (topk.rows[query, :count], topk.keys[query, :count])
        for query, count in enumerate(topk.states["count"].tolist())
    ]
