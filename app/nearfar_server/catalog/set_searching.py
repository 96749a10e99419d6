"""Queries on a set collection: from sets, texts or ids to tokens, and from rows to hits."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nearfar_engine import Sets
from nearfar_engine.arrays import Longs
from nearfar_engine.sets import Rule, search_sets
from nearfar_server.catalog.attributes.hits import WithAttributes, hits_of
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.resources.sets.collection import SetCollection, tokens_at
from nearfar_server.catalog.resources.sets.tokens import number_sets
from nearfar_server.catalog.views import View


class SetSearch(View):
    """`field` says what the subjects are: `set` or `sets`, `text` or `texts`, `id` or `ids`."""

    def __init__(
        self, sets: SetCollection, subjects: Sequence[Any], field: str, selection: Selection
    ) -> None:
        super().__init__(sets)
        self._sets, self._subjects, self._field, self._selection = sets, subjects, field, selection

    def warnings(self) -> dict[str, list[str]]:
        return self._selection.check(self.snapshot)

    def results(
        self,
        rule: Rule,
        k: int,
        with_attributes: WithAttributes,
        check_cancelled: Callable[[], None],
    ) -> list[dict[str, Any]]:
        self.check_search(len(self._subjects), self._field, k, with_attributes)
        snapshot, (queries, skip) = self.snapshot, self._queries()
        answers = search_sets(
            [body.inverted_index for body in snapshot.bodies],
            queries,
            rule,
            k,
            allowed=self._selection.masks(snapshot),
            skip=skip,
            pool=self._sets.context.pool,
            check=check_cancelled,
        )
        return [
            {"hits": hits_of(snapshot, rows, "similarity", similarities, with_attributes)}
            for rows, similarities in answers
        ]

    def _queries(self) -> tuple[Sets, Longs]:
        """Also gives the row that each query leaves out, or -1."""
        sets, subjects = self._sets, self._subjects
        if self._field in ("id", "ids"):
            rows = self.subject_rows(subjects, self._field)
            return tokens_at(self.snapshot, rows), rows
        tokens = number_sets(subjects, sets.split, sets.context.settings, self._field)
        return Sets(tokens.values, tokens.offsets), np.full(len(subjects), -1)
