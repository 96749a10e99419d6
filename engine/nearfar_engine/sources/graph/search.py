"""The beam search: follow edges by estimated surrogates, and re-rank the nodes that it ends with.

Edges know only distances. So under a boost, a node enters the beam as if it were further away by
what its boost falls short of the segment's greatest. The search then goes on until no node that it
has left could make up for its distance by its boost. A search with boosts has no band.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Longs, Mask
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.deadline import has_passed
from nearfar_engine.kernels.jit import allocating, bare_kernel, helper
from nearfar_engine.kernels.lanes import LANES, element, prefetch
from nearfar_engine.kernels.pointers import by_reference
from nearfar_engine.kernels.topk import is_skipped, mark_approximate
from nearfar_engine.scoring.boosts import WHOLE_SEGMENT, boost_of, boost_span, has_ranges
from nearfar_engine.scoring.eligibility import is_eligible
from nearfar_engine.scoring.metrics import DOT, distance, prefetch_row
from nearfar_engine.scoring.rerank import Search, abandon, examples_of, rerank, window
from nearfar_engine.sources.graph.beam import (
    Beam,
    add,
    clear,
    is_full,
    new_beam,
    sort,
    take_next,
    threshold,
)
from nearfar_engine.sources.graph.codes import (
    PreparedQuery,
    error_margin,
    estimate,
    new_prepared_query,
    prefetch_node,
    prepare,
    surrogate_of,
)
from nearfar_engine.sources.graph.nodes import ProximityGraph
from nearfar_engine.sources.ivf.transform import to_distance

_CODES_AHEAD = 12
"""How long before its turn a node's code is fetched. A CPU drops a larger burst of prefetches."""
_ROWS_AHEAD, _VISITS_PER_CHECK = 2, 2048
_MIN_WIDTH_FOR_SPREAD = 10
"""In a narrower beam, the surrogates may lie close together by chance."""


class _SearchState(NamedTuple):
    """What the steps of a search share."""

    graph: ProximityGraph
    search: Search
    most_boost: float
    is_plain: bool
    """Whether every node qualifies, and none has a boost."""
    prepared: PreparedQuery
    beam: Beam
    visited: Longs
    """A bit for each node: whether it has been queued."""
    queue: Ints
    """The nodes to be visited, in turn."""
    reranked: Mask
    """Flags the nodes that have been re-ranked, since several examples may find the same one."""


@bare_kernel
def search_graph(
    given: Search, graph: ProximityGraph, width: int, most_visited: int, may_abandon: bool
) -> bool:
    """Bring the top-k heaps up to date with a segment, by a beam of this `width`.

    If `may_abandon`, a query whose beam cannot be trusted gets no hits, and is marked as
    abandoned. That is so if the beam is not full, if it is still changing after `most_visited`
    nodes, or if the codes are too coarse to order it. Returns whether there is such a query.
    """
    return _search_each(by_reference(given), graph, width, most_visited, may_abandon)


@allocating
def _search_each(
    search: Search, graph: ProximityGraph, width: int, most_visited: int, may_abandon: bool
) -> bool:
    (nodes, degree), entries = graph.edges.shape, graph.entries.shape[1]
    tests, vectors, offsets = search.eligibility, search.examples.vectors, search.examples.offsets
    limits = len(tests.allowed) + tests.most_refused + len(search.topk.skipped)
    state = _SearchState(
        by_reference(graph),
        search,
        boost_span(search.boosts, wide(WHOLE_SEGMENT))[1],
        limits == 0 and search.params.low == -np.inf and not has_ranges(search.boosts),
        new_prepared_query(graph.codes, vectors.shape[1]),
        new_beam(width, most_visited),
        np.empty(nodes // 64 + 1, np.int64),
        np.empty(most_visited + _CODES_AHEAD + max(degree, entries), np.int32),
        np.empty(nodes if len(offsets) else 0, np.bool_),
    )
    is_any_abandoned = False
    for query in range(len(search.topk.states)):
        is_trusted = True
        state.reranked[:] = False
        for example in examples_of(search, query):
            if has_passed(search.deadline):
                return False
            prepare(graph.transform, graph.codes, vectors[example], state.prepared)
            has_ended = _fill_beam(state, query, most_visited)
            sort(state.beam)
            is_trusted = has_ended and is_full(state.beam) and _spread_exceeds_error(state)
            if may_abandon and not is_trusted:
                break
            _rerank_beam(state, query)
        if may_abandon and not is_trusted:
            abandon(search, query)
            is_any_abandoned = True
        else:
            mark_approximate(search.topk, query, np.nan)
    return is_any_abandoned


@helper
def _fill_beam(state: _SearchState, query: int, most_visited: int) -> bool:
    """Returns whether the search came to its end.

    The next node's edges are followed a little before the queue runs out, so that their codes
    arrive from memory while others are visited.
    """
    graph, beam, queued, fetched = state.graph, state.beam, 0, 0
    clear(beam)
    state.visited[:] = 0
    for turn in range(most_visited):
        if turn % _VISITS_PER_CHECK == _VISITS_PER_CHECK - 1 and has_passed(state.search.deadline):
            break
        while queued - turn < _CODES_AHEAD:
            node = take_next(beam)
            if node >= 0:
                queued = _enqueue_unvisited(state, graph.edges[node], queued)
            elif queued > turn:
                break
            else:
                cell = _take_best_cell(state)
                if cell < 0:
                    return True
                queued = _enqueue_unvisited(state, graph.entries[cell], queued)
        while fetched < min(queued, turn + _CODES_AHEAD):
            prefetch_node(graph.codes, wide(element(state.queue, fetched)))
            fetched += 1
        _visit(state, query, wide(element(state.queue, turn)))
    return False


@helper
def _take_best_cell(state: _SearchState) -> int:
    """The cell to enter next, or -1 if none has a mean surrogate that is within the threshold.

    This starts a search, and also rescues one that has ended in the wrong cluster.
    """
    surrogates, best, least = state.prepared.cell_means, -1, threshold(state.beam)
    for cell in range(len(surrogates)):
        if surrogates[cell] < least:
            best, least = cell, surrogates[cell]
    if best >= 0:
        surrogates[best] = np.inf
    return best


@helper
def _enqueue_unvisited(state: _SearchState, nodes: Ints, queued: int) -> int:
    """Gives the queue's new length. There is no branch, since the CPU could not predict it."""
    for at in range(len(nodes)):
        node = wide(element(nodes, at))
        word, bit = np.uint64(node >> 6), node & 63
        state.queue[np.uint64(queued)] = node
        queued += ~state.visited[word] >> bit & 1
        state.visited[word] |= 1 << bit
    return queued


@helper
def _visit(state: _SearchState, query: int, node: int) -> None:
    surrogate, edges = estimate(state.graph.codes, state.prepared, node), state.graph.edges
    if surrogate < threshold(state.beam):
        for edge in range(0, edges.shape[1], LANES):
            prefetch(edges, node * edges.shape[1] + edge)
        in_beam = surrogate if state.is_plain else _as_hit(state, query, node, surrogate)
        add(state.beam, surrogate, node, in_beam)


@helper
def _as_hit(state: _SearchState, query: int, node: int, surrogate: float) -> float:
    """The surrogate with which a node enters the beam; infinite if none of its rows qualifies."""
    graph, search, best_boost = state.graph, state.search, -np.inf
    for at in range(graph.starts[node], graph.starts[node + 1]):
        row = wide(graph.rows[at])
        if _qualifies(state, query, row, surrogate, _margin(state, node, surrogate)):
            best_boost = max(best_boost, boost_of(search.boosts, row))
            if best_boost == state.most_boost:
                return surrogate
    scalars = state.prepared.scalars[0]
    apart = to_distance(search.metric, surrogate, scalars.gain, scalars.shift)
    return surrogate_of(search.metric, state.prepared, apart + (state.most_boost - best_boost))


@helper
def _qualifies(state: _SearchState, query: int, row: int, surrogate: float, margin: float) -> bool:
    """Whether a row is eligible, not left out, and not too near for the band."""
    search, low = state.search, state.search.params.low
    if is_skipped(search.topk, query, search.offset + row):
        return False
    if not is_eligible(search.eligibility, row):
        return False
    beyond = surrogate - surrogate_of(search.metric, state.prepared, low)
    # A wrong verdict here would lose the very nearest hits, so the margin is doubled.
    if low == -np.inf or abs(beyond) > 2 * margin:
        return bool(beyond > 0)
    return distance(search.metric, search.examples.vectors, query, search.vectors, row) >= low


@helper
def _margin(state: _SearchState, node: int, surrogate: float) -> float:
    factor = state.graph.codes.terms[node].factor
    return error_margin(state.search.metric, factor, state.prepared, surrogate)


@helper
def _spread_exceeds_error(state: _SearchState) -> bool:
    """Whether the best and the worst of a full, sorted beam differ by more than the codes' error.
    If not, the beam is an arbitrary sample of a tight cluster."""
    surrogates = state.beam.surrogates
    if state.search.metric == DOT and state.prepared.scalars[0].length == 0:
        return True  # All rows tie for a zero vector, so any sample is right.
    margin = _margin(state, state.beam.nodes[-1], surrogates[-1])
    return bool(
        margin
        < (np.inf if len(surrogates) < _MIN_WIDTH_FOR_SPREAD else surrogates[-1] - surrogates[0])
    )


@helper
def _rerank_beam(state: _SearchState, query: int) -> None:
    """A node is skipped if its surrogate, less its error margin, is still beyond the k-th hit."""
    graph, search, boosts = state.graph, state.search, (state.most_boost, state.most_boost)
    nodes = state.beam.nodes[: state.beam.sizes[0].beam]
    for node in nodes:
        prefetch(graph.rows, wide(graph.starts[node]))
    for at, node in enumerate(nodes):
        surrogate, furthest = state.beam.surrogates[at], window(search, query, boosts)[1]
        least = surrogate - _margin(state, node, surrogate)
        if least > surrogate_of(search.metric, state.prepared, furthest):
            continue
        if len(state.reranked):
            if state.reranked[node]:
                continue
            state.reranked[node] = True
        if at + _ROWS_AHEAD < len(nodes):
            prefetch_row(search.vectors, wide(graph.rows[graph.starts[nodes[at + _ROWS_AHEAD]]]))
        for row in graph.rows[graph.starts[node] : graph.starts[node + 1]]:
            rerank(search, query, wide(row), boost_of(search.boosts, wide(row)))
