"""The exact join: prefix, length and position filters, and then a parity bitmap for each set.

Bayardo, Ma and Srikant's AllPairs, as chapter 6 of Sivertsen, "Similarity Problems in High
Dimensions", uses it. Two sets with overlap o share a token among the first |x| − o + 1 of each,
so each token is a bucket that holds the sets with it in their prefix.
"""

import math

import numpy as np

from nearfar_engine.arrays import Ints, Longs, Mask
from nearfar_engine.joins.compare.buckets import Buckets, across, cost_of, within
from nearfar_engine.joins.compare.sketch_filter import cost_model_of_bits
from nearfar_engine.joins.exact.bitmaps import filter_words, is_sharp
from nearfar_engine.kernels.bits import rank_of, wide
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.kernels.lanes import element
from nearfar_engine.sets.corpus.prepared import Corpus
from nearfar_engine.sets.corpus.ranking import ranked
from nearfar_engine.sets.measures import Rule, least_overlap, least_size, reaches
from nearfar_engine.task import Task

_SORT_COST = 7
_PLANNING_ROWS, _PLANNING_TOKENS = 5000, 200_000
_TOKENS_PER_COUNTER, _TOKENS_PER_RUN = 16, 1 << 18


def all_rows(corpus: Corpus, stride: int = 1) -> Buckets:
    rows = np.arange(0, len(corpus.sizes), stride, dtype=np.int32)
    return within(rows, np.array([0]), np.array([len(rows)]))


def prefixes(corpus: Corpus, rule: Rule, stride: int, task: Task) -> Buckets:
    """A bucket for each token of a corpus that was `ranked` with this stride.

    This is a counting sort, in which each run of rows has slots of its own in every bucket.
    """
    rows = np.arange(0, len(corpus.sizes), stride)
    worth = len(corpus.tokens) // (_TOKENS_PER_COUNTER * corpus.universe + _TOKENS_PER_RUN)
    shares = np.linspace(0, len(corpus.tokens), np.clip(worth, 1, 2 * task.pool.threads) + 1)
    runs = np.split(rows, corpus.starts[rows].searchsorted(shares[1:-1]))
    cursors = np.zeros((len(runs), corpus.universe, 2), np.int64)

    def scatter(members: Ints, ends: Ints) -> None:
        task.map(
            lambda run: _scatter(corpus, rule, runs[run], cursors[run], members, ends),
            range(len(runs)),
        )

    scatter(*np.empty((2, 0), np.int32))
    counts = cursors.transpose(1, 2, 0)
    stops = counts.cumsum().reshape(counts.shape)
    np.subtract(stops, counts, out=counts)
    spans = np.stack([counts[:, :, 0], stops[:, :, -1]], axis=2).reshape(-1, 4)
    members, ends = np.zeros((2, spans[-1:, -1].sum()), np.int32)
    scatter(members, ends)
    return Buckets(members, ends, spans)


def plan(corpus: Corpus, rule: Rule, lowest: Ints, on_right: Mask | None) -> tuple[float, bool]:
    """The cost, and whether to go by token: yes, unless comparing all bitmaps is cheaper."""
    count, cost_model = len(corpus.sizes), cost_model_of_bits(filter_words(corpus))
    stride = max(count // _PLANNING_ROWS, min(corpus.total // _PLANNING_TOKENS, count // 1000)) + 1

    def cost(buckets: Buckets) -> float:
        return cost_of(across(buckets, on_right), lowest, cost_model, stride)

    by_token = cost(prefixes(ranked(corpus, stride, Task()), rule, stride, Task()))
    outright = cost(all_rows(corpus, stride)) if is_sharp(corpus, rule) else math.inf
    return min((by_token + _SORT_COST * corpus.total, True), (outright, False))


@kernel
def _scatter(
    corpus: Corpus, rule: Rule, rows: Longs, cursors: Longs, members: Ints, ends: Ints
) -> None:
    """`cursors` is [token, (probers, targets)]. With no room for `members`, it only counts them.

    A target is never larger than its prober, so its own prefix is the shorter.
    """
    sizes, is_filling = corpus.sizes, len(members) > 0
    cuts = np.empty(sizes[rows[-1]] if len(rows) else 0, np.int32)
    size = probing = indexed = 0
    for row in rows:
        if sizes[row] != size:
            size = wide(sizes[row])
            probing = size - least_size(rule, size) + 1
            indexed = size - least_overlap(rule, size, size) + 1
            # If the first shared token is at `position`, only so many are left to share.
            largest = size
            for position in range(probing if is_filling else 0):
                while not reaches(rule, min(size - position, largest), size, largest):
                    largest -= 1
                cuts[position] = rank_of(sizes, 0, len(sizes), largest + 1)
        for position in range(probing):
            token = np.uint32(element(corpus.tokens, corpus.starts[row] + position))
            prober, target = np.uint64(cursors[token, 0]), np.uint64(cursors[token, 1])
            cursors[token, 0] += 1
            cursors[token, 1] += position < indexed
            if is_filling:
                members[prober], ends[prober] = row, min(row, cuts[position])
                if position < indexed:
                    members[target] = row
