"""The exact join: prefix, length and position filters, and then a parity bitmap for each set.

Bayardo, Ma and Srikant's AllPairs, as chapter 6 of Sivertsen, "Similarity Problems in High
Dimensions", uses it. Two sets with overlap o share a token among the first |x| − o + 1 of each,
so each token is a node that holds the sets with it in their prefix.
"""

import math

import numpy as np

from nearfar_engine.arrays import Ints, Longs, Mask
from nearfar_engine.kernels.bits import rank_of, wide
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.sets.bitmaps import is_sharp, screen_words
from nearfar_engine.sets.corpus import Corpus
from nearfar_engine.sets.measures import Rule, least_overlap, least_size, reaches
from nearfar_engine.sets.nodes import Nodes, across, cost_of, within
from nearfar_engine.sets.ranking import ranked
from nearfar_engine.sets.screens import pace_of_bits
from nearfar_engine.task import Task

_SORT_COST = 7
_PLANNING_ROWS, _PLANNING_TOKENS = 5000, 200_000


def all_rows(corpus: Corpus, stride: int = 1) -> Nodes:
    rows = np.arange(0, len(corpus.sizes), stride, dtype=np.int32)
    return within(rows, np.array([0]), np.array([len(rows)]))


def prefixes(corpus: Corpus, rule: Rule, stride: int = 1) -> Nodes:
    """A node for each token of a corpus that was `ranked` with this stride."""
    return Nodes(*_prefix_nodes(corpus, rule, stride))


def plan(corpus: Corpus, rule: Rule, lowest: Ints, on_right: Mask | None) -> tuple[float, bool]:
    """The cost, and whether to go by token: yes, unless comparing all bitmaps is cheaper."""
    count, pace = len(corpus.sizes), pace_of_bits(screen_words(corpus))
    stride = max(count // _PLANNING_ROWS, min(corpus.total // _PLANNING_TOKENS, count // 1000)) + 1

    def cost(nodes: Nodes) -> float:
        return cost_of(across(nodes, on_right), lowest, pace, stride)

    by_token = cost(prefixes(ranked(corpus, stride, Task()), rule, stride))
    outright = cost(all_rows(corpus, stride)) if is_sharp(corpus, rule) else math.inf
    return min((by_token + _SORT_COST * corpus.total, True), (outright, False))


@kernel
def _prefix_nodes(corpus: Corpus, rule: Rule, stride: int) -> tuple[Ints, Ints, Longs]:
    """A target is never larger than its prober, so its own prefix is the shorter."""
    tokens, starts, sizes = corpus.tokens, corpus.starts, corpus.sizes
    counts = np.zeros((len(corpus.ranks), 2), np.int64)
    spans, members = np.empty((len(corpus.ranks), 4), np.int64), np.empty(0, np.int32)
    ends, cuts = members, np.empty(sizes[-1] if len(sizes) else 0, np.int32)
    for filling in (False, True):
        size = probing = indexed = 0
        for row in range(0, len(sizes), stride):
            if sizes[row] != size:
                size = wide(sizes[row])
                probing = size - least_size(rule, size) + 1
                indexed = size - least_overlap(rule, size, size) + 1
                # If the first shared token is at `position`, only so many are left to share.
                largest = size
                for position in range(probing if filling else 0):
                    while not reaches(rule, min(size - position, largest), size, largest):
                        largest -= 1
                    cuts[position] = rank_of(sizes, 0, len(sizes), largest + 1)
            for position in range(probing):
                token = tokens[starts[row] + position]
                if not filling:
                    counts[token, 0] += 1
                    counts[token, 1] += position < indexed
                    continue
                members[spans[token, 1]], ends[spans[token, 1]] = row, min(row, cuts[position])
                spans[token, 1] += 1
                if position < indexed:
                    members[spans[token, 3]] = ends[spans[token, 3]] = row
                    spans[token, 3] += 1
        if not filling:
            total = 0
            for token in range(len(corpus.ranks)):
                spans[token, 0] = spans[token, 1] = total
                spans[token, 2] = spans[token, 3] = total + counts[token, 0]
                total += counts[token, 0] + counts[token, 1]
            members, ends = np.empty(total, np.int32), np.empty(total, np.int32)
    return members, ends, spans
