"""From a query's candidates to its top-k heap.

All candidates get a *rough score* by SIMD: their `ratio` in float32. Only those whose rough score
may be in the top k have their similarity worked out exactly.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats, Ints, Longs, Mask
from nearfar_engine.kernels.bits import popcount, wide
from nearfar_engine.kernels.jit import bare_kernel, helper, kernel
from nearfar_engine.kernels.lanes import (
    LANE_NUMBERS,
    LANES,
    at_least,
    at_most,
    element,
    load,
    minimum,
    splat,
    store,
    store_where,
)
from nearfar_engine.kernels.topk import (
    TopK,
    is_allowed,
    is_full,
    is_skipped,
    keep_if_best,
    new_topk,
)
from nearfar_engine.sets.corpus.postings import Postings
from nearfar_engine.sets.measures import COSINE, Rule, ratio, similarity

_CHUNK = 8192
"""The candidates that are scored at a time, so that their scratch arrays stay in cache."""
_ROUNDING = 1e-5
"""A rough score is off by less than this share."""
_TINY = 1e-15
"""Less than any similarity of sets that share a token."""
_OVERLAP_BITS = 0xFFFFFFFF
_GROUPS = 2 * LANES
"""A guess at the k-th best score comes from the maxima of so many groups of candidates."""


class PostingsView(NamedTuple):
    """An inverted index as one search sees it."""

    postings: Postings
    allowed: Mask
    """One flag a row, or `NO_MASK`."""
    offset: int
    """The number, within the search, of the first row."""


class Scratch(NamedTuple):
    counters: Longs
    """For each slot, the set's size in the upper half and its overlap with the query in the lower.
    Both then take one access to memory. Overlaps are 0 between calls of `score`."""
    counted: Longs
    """With `scores`, for each candidate of a chunk: its counter."""
    scores: Floats
    chosen: Ints
    """Positions in the chunk."""
    maxima: Floats
    """One for each of the `_GROUPS`."""


class ScoringState(NamedTuple):
    source: PostingsView
    rule: Rule
    topk: TopK
    scratch: Scratch


class SetQuery(NamedTuple):
    number: int
    size: int
    bitmap: Longs
    """Its frequent tokens whose posting lists are yet to be walked."""


def new_heaps(k: int, skip: Longs) -> TopK:
    """One for each query, which leaves out its row of `skip`. Keys are negated similarities."""
    return new_topk(len(skip), k, skip)


@kernel
def new_scratch(postings: Postings) -> Scratch:
    counters, room = np.empty(len(postings.sizes), np.int64), _CHUNK + _GROUPS
    for slot, size in enumerate(postings.sizes):
        counters[slot] = wide(size) << 32
    scores, maxima = np.empty(room, np.float32), np.empty(_GROUPS, np.float32)
    return Scratch(counters, np.empty(room, np.int64), scores, np.empty(room, np.int32), maxima)


@helper
def kth_hit(search: ScoringState, query: SetQuery) -> tuple[float, int]:
    """The similarity and the row of the k-th hit, which a further hit has to beat."""
    if not is_full(search.topk, query.number):
        return 0.0, wide(0)
    return -search.topk.keys[query.number, 0], search.topk.rows[query.number, 0]


@bare_kernel
def score(search: ScoringState, query: SetQuery, candidates: Ints) -> None:
    """Offer sets to the query's heap. A slot is listed once for each token that it shares with the
    query, apart from the tokens in the query's bitmap."""
    for slot in candidates:
        search.scratch.counters[np.uint32(slot)] += 1
    for first in range(0, len(candidates), _CHUNK):
        slots = candidates[first : first + _CHUNK]
        _score_roughly(search, query, slots)
        # The scores from a guess upwards go first. The rest are looked at only if it was too high.
        low, high = _least_score(search, query), np.inf
        if not is_full(search.topk, query.number):
            low = max(low, _guess(search.scratch, len(slots), search.topk.keys.shape[1]))
        while low < high:
            _offer_between(search, query, slots, low, high)
            low, high = _least_score(search, query), low


@helper
def _score_roughly(search: ScoringState, query: SetQuery, slots: Ints) -> None:
    """Only the first listing of a slot gets its overlap. The others score 0."""
    (counters, counted, scores, _, _), bitmaps = search.scratch, search.source.postings.bitmaps
    for at, slot in enumerate(slots):
        counted[at] = element(counters, slot)
        counters[np.uint32(slot)] &= ~_OVERLAP_BITS
    for word, own in enumerate(query.bitmap):
        for at in range(len(slots) if own else 0):
            shared = popcount(own & element(bitmaps, slots[at] * len(query.bitmap) + word))
            counted[at] += shared if counted[at] & _OVERLAP_BITS else 0
    for at in range(len(slots)):
        overlap, size = np.float32(np.int32(counted[at])), np.float32(np.int32(counted[at] >> 32))
        above, below = ratio(search.rule.measure, overlap, np.float32(query.size), size)
        scores[at] = above / below
    for at in range(0, _GROUPS, LANES):
        store(scores, len(slots) + at, splat(np.float32(0)))


@helper
def _least_score(search: ScoringState, query: SetQuery) -> float:
    """The rough score below which a set is no hit."""
    least = max(kth_hit(search, query)[0], search.rule.threshold, _TINY)
    return (least * least if search.rule.measure == COSINE else least) * (1 - _ROUNDING)


@helper
def _guess(scratch: Scratch, count: int, k: int) -> float:
    """A score that more than k candidates reach, and not many more; or else 0.

    The candidates are dealt into groups, and it is the (k + 1)-th largest of the groups' maxima.
    One is spare because a stored set is its own best candidate, and is left out.
    """
    if not k < _GROUPS < count:
        return 0.0
    even = odd = splat(np.float32(0))  # Negated, so that a minimum serves as a maximum.
    for at in range(0, count, _GROUPS):
        even = minimum(even, load(scratch.scores, at) * -1)
        odd = minimum(odd, load(scratch.scores, at + LANES) * -1)
    maxima, guess = scratch.maxima, np.float32(0)
    store(maxima, 0, even)
    store(maxima, LANES, odd)
    for value in maxima:
        reached_by = popcount(at_most(even, value)) + popcount(at_most(odd, value))
        guess = min(guess, value if reached_by > k else np.float32(0))
    return -float(guess) * (1 - 3 * _ROUNDING)


@helper
def _offer_between(
    search: ScoringState, query: SetQuery, slots: Ints, low: float, high: float
) -> None:
    """Those with a rough score from `low` up to, but not including, `high`."""
    index, rule, topk, (_, counted, scores, chosen, _) = search
    count = 0
    for first in range(0, len(slots), LANES):
        some = load(scores, first)
        lanes = at_least(some, low) & ~at_least(some, high)
        store_where(chosen, count, load(LANE_NUMBERS, 0) + first, lanes)
        count += popcount(lanes)
    for at in chosen[:count]:
        row, counter = wide(element(index.postings.rows, element(slots, at))), element(counted, at)
        if not is_allowed(index.allowed, row) or is_skipped(topk, query.number, index.offset + row):
            continue
        found = similarity(rule, counter & _OVERLAP_BITS, query.size, counter >> 32)
        topk.states[query.number].examined += 1
        if found:
            keep_if_best(topk, query.number, -found, index.offset + row)
