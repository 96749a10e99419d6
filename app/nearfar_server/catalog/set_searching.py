"""Queries on a set collection: from sets, texts or ids to tokens, and from rows to hits."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from nearfar_engine import Sets
from nearfar_engine.arrays import Doubles, Longs
from nearfar_engine.sets import Rule, search_sets
from nearfar_server.cancellation import check_cancelled
from nearfar_server.catalog.attributes.hits import WithAttributes, hits_of
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.collection.columns import slices_of
from nearfar_server.catalog.resources.sets.collection import SetCollection, tokens_at
from nearfar_server.catalog.resources.sets.folding import sizes_at
from nearfar_server.catalog.resources.sets.tokens import number_sets
from nearfar_server.catalog.results import Results
from nearfar_server.catalog.views import View
from nearfar_server.memory import reserve, temporarily

_BYTES_PER_QUERY_TOKEN = 32


class SetSearch(View):
    """`field` says what the subjects are: `set` or `sets`, `text` or `texts`, `id` or `ids`."""

    def __init__(
        self, sets: SetCollection, subjects: Sequence[Any], field: str, selection: Selection
    ) -> None:
        super().__init__(sets)
        self._sets, self._subjects, self._field, self._selection = sets, subjects, field, selection

    def warnings(self) -> dict[str, list[str]]:
        return self._selection.check(self.snapshot)

    def results(self, rule: Rule, k: int, with_attributes: WithAttributes) -> Results:
        self.check_search(len(self._subjects), self._field, k)
        snapshot, results = self.snapshot, Results(len(self._subjects))
        indexes = [body.inverted_index for body in snapshot.bodies]
        search = partial(search_sets, indexes, rule=rule, k=k, pool=self._sets.pool)
        allowed, (sizes, skip, queries_at) = self._selection.masks(snapshot), self._queries()
        costs = _BYTES_PER_QUERY_TOKEN * sizes + self.bytes_of_heap(k)
        for some in slices_of(costs, self._piece):
            with temporarily():
                reserve(int(costs[some].sum()), "this search")
                answers = search(
                    queries_at(some), allowed=allowed, skip=skip[some], check=check_cancelled
                )
                for position, answer in enumerate(answers, some.start):
                    results.add(position, self._describe, with_attributes, *answer)
        return results

    def _describe(
        self, with_attributes: WithAttributes, rows: Longs, similarities: Doubles
    ) -> dict[str, Any]:
        found, measured = rows.tolist(), similarities.tolist()
        return {"hits": hits_of(self.snapshot, found, "similarity", measured, with_attributes)}

    def _queries(self) -> tuple[Longs, Longs, Callable[[slice], Sets]]:
        """The number of tokens in each query, the row that it leaves out or -1, and a function that
        gives the tokens of some queries."""
        sets, subjects, snapshot = self._sets, self._subjects, self.snapshot
        if self._field in ("id", "ids"):
            rows = self.subject_rows(subjects, self._field)
            return sizes_at(snapshot, rows), rows, lambda some: tokens_at(snapshot, rows[some])
        tokens = number_sets(subjects, sets.split, sets.context.settings, self._field)
        queries = Sets(tokens.values, tokens.offsets)
        return np.diff(tokens.offsets), np.full(len(subjects), -1), queries.part
