"""A directed join of sets: a search of the right side's postings from each left set."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Longs
from nearfar_engine.joins.matches import Answers, BatchReceiver, search_each
from nearfar_engine.kernels.bits import popcount
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.kernels.lanes import LANES, at_least, at_most, load
from nearfar_engine.kernels.topk import NO_MASK, TopK, sort_hits
from nearfar_engine.sets.corpus.postings import RARE, CodedSets, Postings
from nearfar_engine.sets.corpus.prepared import Sets, encode_sides
from nearfar_engine.sets.measures import Rule
from nearfar_engine.sets.search.scoring import PostingsView, new_heaps
from nearfar_engine.sets.search.walk import add_hits
from nearfar_engine.task import Task

_POSTING_COST, _HIT_COST = 3, 60
"""About the nanoseconds for an entry of a posting list, and for a hit."""
_STEP_WORK, _WORK_PER_SLOT = 1 << 23, 8
"""The entries that one step may walk, so that a join can be cancelled. Each step sets up a counter
for every slot, so a large index gets longer steps."""
_LEAST_PORTIONS, _LEAST_QUERIES = 32, 256
"""However cheap a join seems, threads get so many portions to share, unless those would be tiny."""
_BYTES_PER_SET = 200
_FEW_HITS = 64


class _Searcher(NamedTuple):
    queries: CodedSets
    postings: Postings
    rule: Rule
    skip: Longs

    def answer(self, queries: Longs, k: int) -> Answers:
        index, slots = PostingsView(self.postings, NO_MASK, 0), len(self.postings.rows)
        topk = new_heaps(min(k, slots), self.skip[queries])
        most_work = float(max(_STEP_WORK, _WORK_PER_SLOT * slots))
        done = add_hits(index, self.queries.part(queries), self.rule, topk, most_work)
        topk = topk.part(slice(done))
        if k <= _FEW_HITS:
            _sort_by_counting(topk)
        else:
            sort_hits(topk, 1.0)
        candidates = int(topk.states["examined"].sum())
        return Answers(topk.rows, topk.keys, topk.states["count"], candidates, True)


def match_sets(
    left: Sets,
    right: Sets | None,
    skip: Longs,
    rule: Rule,
    k: int | None,
    receive: BatchReceiver,
    task: Task,
) -> None:
    """`skip` has for each left set a right one that is the same item, or -1."""
    (codes, sizes, _), offsets, universe = encode_sides(
        left, right, _BYTES_PER_SET, task.part(0.05)
    )
    sets, count = CodedSets(codes, offsets[:-1], sizes), len(skip)
    postings = Postings.of(sets if right is None else sets.part(slice(count, None)), universe)

    # A left set is taken to be like a right one. What frequent tokens cost cannot be foreseen.
    rare_lengths = np.diff(postings.starts)[postings.bit_of_code == RARE]
    slots = len(postings.rows)
    cost = _POSTING_COST * float(rare_lengths @ rare_lengths) / slots + _HIT_COST * (k or 16)
    step = max(task.grain(cost * count), _POSTING_COST * _WORK_PER_SLOT * slots) / cost
    step = int(min(step, max(count / _LEAST_PORTIONS, _LEAST_QUERIES))) + 1
    searcher = _Searcher(sets.part(slice(count)), postings, rule, skip)
    search_each(searcher, np.arange(count), step, k, receive, task.part(0.95))


@kernel
def _sort_by_counting(topk: TopK) -> None:
    """A hit's rank is the number of hits that precede it. For a few hits, counting those by SIMD
    takes a fraction of the time of a heap sort."""
    keys, rows = np.empty(_FEW_HITS), np.empty(_FEW_HITS, np.int64)
    for query in range(len(topk.states)):
        count = topk.states[query].count
        keys[:] = np.inf
        for at in range(count):
            keys[at], rows[at] = topk.keys[query, at], topk.rows[query, at]
        for at in range(count):
            key, row, rank = keys[at], rows[at], 0
            for first in range(0, count, LANES):
                some = load(keys, first)
                is_earlier = at_most(load(rows, first), row - 1)
                rank += popcount(at_most(some, key) & (is_earlier | ~at_least(some, key)))
            topk.keys[query, rank], topk.rows[query, rank] = key, row
