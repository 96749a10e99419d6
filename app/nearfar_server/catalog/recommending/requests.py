"""A recommendation as the API has parsed it, and what it is likely to cost."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from nearfar_engine import Query, Ranking
from nearfar_server.catalog.attributes.hits import WithAttributes
from nearfar_server.catalog.attributes.selection import IdList, Selection, most_ids_in
from nearfar_server.catalog.recommending.examples import Examples, most_examples_in
from nearfar_server.catalog.views import IndexView

_COST_OF_AN_EXAMPLE, _COST_OF_A_BOOST, _COST_OF_A_COORDINATE = 10_000.0, 100.0, 16.0
_COST_OF_A_STEP, _COST_OF_A_CAP = 200_000.0, 40_000.0
"""Python's work for one hit of a walk. All are in bytes that could be read meanwhile."""


@dataclass(frozen=True, eq=False)
class Options:
    """The part of a request that many queries of a batch have in common.

    Queries with the same `Options` object get the same mask object, and by that the engine knows
    that they can share work.
    """

    ranking: Ranking
    selection: Selection
    boost: Mapping[str, float]
    caps: Mapping[str, int]
    with_attributes: WithAttributes


class ParsedRequest(NamedTuple):
    options: Options
    like: Examples
    unlike: Sequence[Examples]
    avoid: Sequence[tuple[IdList, float]]
    """Ids, and the distance within which items are left out."""
    exclude: IdList | None
    """Besides the ids that the options' selection excludes."""

    def cost(self, view: IndexView) -> float:
        """About how many bytes it reads, if its first round of candidates is enough."""
        options, ranking, snapshot = self.options, self.options.ranking, view.snapshot
        likes, others = most_examples_in(self.like), sum(map(most_examples_in, self.unlike))
        for ids, _ in self.avoid:
            others += most_ids_in(ids)
        steps = max(ranking.wanted, ranking.pool_size)
        query = Query(k=steps)
        if ranking.plain_query.has_named_method and not (options.boost or ranking.band):
            query = replace(ranking.plain_query, k=steps)
        cost = view.search_cost(query, options.with_attributes, options.selection.may_leave_few)
        cost *= max(likes, 1) if ranking.combine == "any" else 1
        cost += options.selection.cost(snapshot) + (likes + others) * _COST_OF_AN_EXAMPLE
        cost += len(options.boost) * snapshot.starts[-1] * _COST_OF_A_BOOST
        if others or options.caps or ranking.compares_hits or ranking.continues_a_page:
            distances = (likes + others + ranking.wanted) * view.index.dim * _COST_OF_A_COORDINATE
            cost += steps * (_COST_OF_A_STEP + distances + len(options.caps) * _COST_OF_A_CAP)
        return math.inf if view.index.needs else cost
