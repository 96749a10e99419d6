"""Finding a query's candidates, by walking posting lists.

1. Every set in the lists of the query's rare tokens is a candidate.
2. The lists of its frequent tokens follow, from the rarest. A set that is first seen with r of
   those tokens left shares at most r. Runs of sets that could not enter the top k even with that
   overlap are skipped, so a token that is in every set costs little.
"""

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.kernels.bits import rank_of, wide
from nearfar_engine.kernels.heaps import precedes
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, element, load, lowest_bit, prefetch, store
from nearfar_engine.kernels.topk import TopK
from nearfar_engine.sets.corpus.postings import RARE, CodedSets, Postings
from nearfar_engine.sets.measures import Rule, reaches, value_of
from nearfar_engine.sets.search.scoring import (
    PostingsView,
    ScoringState,
    SetQuery,
    kth_hit,
    new_scratch,
    score,
)

_RUN = 128
"""The sets of a frequent token that are scored between two looks at the bound."""


@kernel
def add_hits(
    index: PostingsView, queries: CodedSets, rule: Rule, topk: TopK, most_work: float
) -> int:
    """Bring the queries' heaps up to date with an index, and give the number of queries done.

    It stops early once it has walked `most_work` entries of posting lists.
    """
    postings, work = index.postings, 0
    search = ScoringState(index, rule, topk, new_scratch(postings))
    listed = np.empty(len(postings.slots), np.int32)  # Only what is used takes memory.
    bitmap = np.zeros(postings.bitmaps.shape[1], np.int64)
    seen_by = np.full(len(postings.rows) if len(bitmap) else 0, -1, np.int32)
    for number in range(len(queries.sizes)):
        if work > most_work:
            return number
        query = SetQuery(number, wide(queries.sizes[number]), bitmap)
        codes = queries.codes[queries.starts[number] :][: query.size]
        count, frequent = _list_rare(postings, codes, listed, bitmap)
        score(search, query, listed[:count])
        work += count
        if frequent:
            for slot in listed[:count]:
                seen_by[np.uint32(slot)] = number
        for most_shared in range(frequent, 0, -1):
            code = postings.frequent[_take_lowest_bit(bitmap)]
            at, end = postings.starts[code], postings.starts[code + 1]
            while at < end:
                at = _first_that_may_enter(search, query, most_shared, at, end)
                run = postings.slots[at : min(at + _RUN, end)]
                score(search, query, listed[: _list_unseen(run, number, seen_by, listed)])
                at, work = at + _RUN, work + len(run)
    return len(queries.sizes)


@helper
def _list_rare(postings: Postings, codes: Ints, listed: Ints, bitmap: Longs) -> tuple[int, int]:
    """Put the rare tokens' posting lists end to end, and the frequent tokens in the bitmap.

    Gives the number of slots listed and that of bits set. One long list is far quicker to count
    than many short ones, each of which would end in a mispredicted branch.
    """
    count = frequent = 0
    for code in codes:
        prefetch(postings.slots, element(postings.starts, code))
    for code in codes:
        bit = wide(element(postings.bit_of_code, code))
        if bit == RARE:
            start, end = element(postings.starts, code), element(postings.starts, code + 1)
            for at in range(0, end - start, LANES):
                store(listed, count + at, load(postings.slots, start + at))
            count += end - start
        else:
            bitmap[bit >> 6] |= 1 << (bit & 63)
            frequent += 1
    return count, frequent


@helper
def _take_lowest_bit(bitmap: Longs) -> int:
    """Clear it, and give its position."""
    word = 0
    while bitmap[word] == 0:
        word += 1
    bit: int = lowest_bit(bitmap[word])
    bitmap[word] ^= 1 << bit
    return 64 * word + bit


@helper
def _first_that_may_enter(
    search: ScoringState, query: SetQuery, most_shared: int, at: int, end: int
) -> int:
    """The first position from `at` on in a posting list whose set could enter the top k."""
    postings, (least, last_row) = search.source.postings, kth_hit(search, query)
    while at < end:
        slot = wide(postings.slots[at])
        size, row = wide(postings.sizes[slot]), search.source.offset + postings.rows[slot]
        overlap = min(most_shared, size)
        best = value_of(search.rule.measure, overlap, query.size, size)
        is_similar = reaches(search.rule, overlap, query.size, size)
        if is_similar and precedes(-best, row, -least, last_row):
            return at
        if size >= most_shared and (best < least or not is_similar):
            break  # Larger sets are no more similar.
        # The other sets of this size have the same bound, and later rows.
        next_size = rank_of(postings.sizes, slot, len(postings.sizes), size + 1)
        at = rank_of(postings.slots, at, end, next_size)
    return end


@helper
def _list_unseen(slots: Ints, query: int, seen_by: Ints, listed: Ints) -> int:
    """List the slots that the query has not seen before, and give their number."""
    count = 0
    for slot in slots:
        listed[np.uint64(count)] = slot
        count += element(seen_by, slot) != query
        seen_by[np.uint32(slot)] = query
    return count
