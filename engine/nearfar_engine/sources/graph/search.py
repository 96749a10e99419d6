"""The beam search: follow edges by estimated surrogates, and re-rank the nodes that it ends with."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, element, prefetch
from nearfar_engine.scoring.metrics import DOT, distance, prefetch_row
from nearfar_engine.scoring.topk import (
    SearchParams,
    SegmentView,
    TopK,
    is_allowed,
    is_skipped,
    mark_approximate,
    rerank,
    window,
)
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
from nearfar_engine.sources.graph.structure import ProximityGraph

_CODES_AHEAD = 12
"""How long before its turn a node's code is fetched. A CPU drops a larger burst of prefetches."""
_ROWS_AHEAD = 2
_MIN_WIDTH_FOR_SPREAD = 10
"""In a narrower beam, the surrogates may lie close together by chance."""


class _SearchState(NamedTuple):
    """What the steps of a search share."""

    graph: ProximityGraph
    topk: TopK
    params: SearchParams
    segment: SegmentView
    prepared: PreparedQuery
    beam: Beam
    visited: Longs
    """A bit for each node: whether it has been queued."""
    queue: Ints
    """The nodes to be visited, in turn."""


@kernel
def search_graph(
    graph: ProximityGraph,
    topk: TopK,
    params: SearchParams,
    view: SegmentView,
    width: int,
    most_visited: int,
    may_abandon: bool,
) -> bool:
    """Bring the top-k heaps up to date with a segment, by a beam of this `width`.

    If `may_abandon`, a query whose beam cannot be trusted gets no hits, and is marked as
    abandoned. That is so if the beam is not full, if it is still changing after `most_visited`
    nodes, or if the codes are too coarse to order it. Returns whether there is such a query.
    """
    (nodes, degree), entries = graph.edges.shape, graph.entries.shape[1]
    state = _SearchState(
        graph,
        topk,
        params,
        view,
        new_prepared_query(graph.codes, topk.queries.shape[1]),
        new_beam(width, most_visited),
        np.empty(nodes // 64 + 1, np.int64),
        np.empty(most_visited + _CODES_AHEAD + max(degree, entries), np.int32),
    )
    is_any_abandoned = False
    for query in range(len(topk.queries)):
        prepare(graph.transform, graph.codes, topk.queries[query], state.prepared)
        has_ended = _fill_beam(state, query, most_visited)
        sort(state.beam)
        if may_abandon and not (has_ended and is_full(state.beam) and _spread_exceeds_error(state)):
            topk.states[query].abandoned = is_any_abandoned = True
        else:
            _rerank_beam(state, query)
            mark_approximate(topk, query, np.nan)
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
        add(state.beam, surrogate, node, _qualifies(state, query, node, surrogate))


@helper
def _qualifies(state: _SearchState, query: int, node: int, surrogate: float) -> bool:
    """Whether the node has a row that is allowed, not left out, and not too near for the band."""
    graph, topk, low, segment = state.graph, state.topk, state.params.low, state.segment
    if len(segment.allowed) == 0 and len(topk.skipped) == 0 and low == -np.inf:
        return True
    for row in graph.rows[graph.starts[node] : graph.starts[node + 1]]:
        if is_allowed(segment.allowed, row) and not is_skipped(topk, query, segment.offset + row):
            beyond = surrogate - surrogate_of(segment.metric, state.prepared, low)
            # A wrong verdict here would lose the very nearest hits, so the margin is doubled.
            if abs(beyond) > 2 * _margin(state, node, surrogate):
                return bool(beyond > 0)
            if distance(segment.metric, topk.queries, query, segment.vectors, wide(row)) >= low:
                return True
    return False


@helper
def _margin(state: _SearchState, node: int, surrogate: float) -> float:
    factor = state.graph.codes.terms[node].factor
    return error_margin(state.segment.metric, factor, state.prepared, surrogate)


@helper
def _spread_exceeds_error(state: _SearchState) -> bool:
    """Whether the best and the worst of a full, sorted beam differ by more than the codes' error.
    If not, the beam is an arbitrary sample of a tight cluster."""
    surrogates = state.beam.surrogates
    if state.segment.metric == DOT and state.prepared.scalars[0].length == 0:
        return True  # All rows tie for a zero vector, so any sample is right.
    margin = _margin(state, state.beam.nodes[-1], surrogates[-1])
    return bool(
        margin
        < (np.inf if len(surrogates) < _MIN_WIDTH_FOR_SPREAD else surrogates[-1] - surrogates[0])
    )


@helper
def _rerank_beam(state: _SearchState, query: int) -> None:
    """A node is skipped if its surrogate, less its error margin, is still beyond the k-th hit."""
    graph, topk, params, segment = state.graph, state.topk, state.params, state.segment
    nodes = state.beam.nodes[: state.beam.sizes[0].beam]
    for node in nodes:
        prefetch(graph.rows, wide(graph.starts[node]))
    for at, node in enumerate(nodes):
        surrogate, furthest = state.beam.surrogates[at], window(topk, params, query)[1]
        if surrogate - _margin(state, node, surrogate) > surrogate_of(
            segment.metric, state.prepared, furthest
        ):
            continue
        if at + _ROWS_AHEAD < len(nodes):
            prefetch_row(segment.vectors, wide(graph.rows[graph.starts[nodes[at + _ROWS_AHEAD]]]))
        for row in graph.rows[graph.starts[node] : graph.starts[node + 1]]:
            if is_allowed(segment.allowed, row):
                rerank(topk, params, segment, query, wide(row))
