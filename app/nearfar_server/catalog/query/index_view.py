"""One request's view of a vector index: what it may search there, and what that will cost."""

import json
import math
from functools import partial

import numpy as np

from nearfar_engine import Query, Segment
from nearfar_engine.columns import Terms
from nearfar_engine.searching import METHODS, Scope, SegmentView, check_method
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.views import View
from nearfar_server.errors import InvalidError

_COST_OF_A_HIT, _COST_OF_A_VALUE = 5_000.0, 3_500.0
_COST_OF_A_TEST, _COST_OF_A_TERM = 2.0, 8.0
"""These two count for each row, since a test or a term may be worked out for all of them."""


class IndexView(View):
    def __init__(self, index: Index) -> None:
        super().__init__(index)
        self.index, self.pool, self._visit = index, index.pool, None
        if index.config.placement == "cluster":
            remotes = [body.remote for body in self.snapshot.bodies]
            self._visit = partial(index.cluster.ask, remotes=remotes or [None])

    def cost(
        self,
        query: Query,
        selection: Selection,
        vectors: int,
        ids: int = 0,
        terms: int = 0,
    ) -> float:
        """About how many bytes could be read in the time of a request that searches from so many
        vectors, looks up so many more ids, and boosts by so many terms.

        It counts one round of candidates. Waiting for a cluster or an embedder counts as infinite.
        """
        snapshot = self.snapshot
        if self._visit or self.index.needs:
            return math.inf
        each = query.k * _COST_OF_A_HIT
        for body in snapshot.bodies:
            each += body.segment.cost(query)
        per_row = selection.passes * _COST_OF_A_TEST + terms * _COST_OF_A_TERM
        values = (selection.values + ids) * _COST_OF_A_VALUE
        return max(vectors, 1) * each + values + per_row * snapshot.starts[-1]

    def check_method(self, query: Query) -> None:
        """Check that the index has the query's method, with options that can serve it."""
        if not query.has_named_method:
            return
        check_method(query.method, self.index.config.metric, query)
        if method := getattr(self.index.config.methods, query.method):
            method.admit(query)
            return
        options = json.dumps(METHODS[query.method].options_for(query)).replace("Infinity", "…")
        raise InvalidError(
            f"method: `{query.method}` is not built for this index; "
            f'POST {{"methods": {{"{query.method}": {options}}}}} '
            f"to /v1/indexes/{self.index.name}/build"
        )

    def scope(self, selection: Selection, terms: Terms | None = None) -> Scope:
        """It evaluates no condition and no term: the search does, for the rows that it reaches."""
        snapshot, views = self.snapshot, []
        listed = selection.listed(snapshot)
        for part, start in zip(snapshot.parts, snapshot.starts, strict=False):
            allowed = part.alive if listed is None else listed[start:][: len(part.columns)]
            attributes = part.attributes.layered
            views.append(SegmentView(part.body.segment, allowed, start, None, attributes))
        if not views:
            vectors = np.zeros((0, self.index.dim), np.float32)
            views.append(SegmentView(Segment(self.index.config.metric, vectors), None, 0))
        program = selection.condition.program() if selection.condition else None
        return Scope(views, program, selection.excluded(snapshot), terms, self._visit)
