"""The fields of a recommendation, and their passage to the catalog."""

import operator
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Annotated, Any, Literal

import orjson
from pydantic import Field, FiniteFloat

from nearfar_engine import Ranking
from nearfar_server.api.examples import ExamplesOrSet, examples_of
from nearfar_server.api.fields import Count, Recall, Rows
from nearfar_server.api.queries import band_between
from nearfar_server.api.selecting import HitOptions, IdsOrSet, Restrictions, listed
from nearfar_server.catalog.attributes.conditions import side_by_side
from nearfar_server.catalog.query.recommend import BatchQuery, Options, Personal
from nearfar_server.catalog.resource import Schema
from nearfar_server.catalog.resources.index import Index
from nearfar_server.errors import InvalidError

_MOST_ATTRIBUTES = 100
_PERSONAL = frozenset({"like", "unlike", "avoid", "exclude"})
"""The fields in which the queries of a batch may differ and still share their `Options`."""

_COMBINED: dict[str, Callable[[Any, Any], Any]] = {
    "where": side_by_side,
    "caps": operator.or_,
    "ids_below": min,
}
"""How a query's own field joins the default, instead of replacing it."""

_ranking = lru_cache(Ranking)

Distance = Annotated[FiniteFloat, Field(ge=0)]


class Avoid(Schema):
    """Leaves out the items that are close to any of some given items, such as near-duplicates."""

    ids: IdsOrSet = Field(examples=[[318, 527]])
    """The ids of those items, given as for `exclude`. Unknown ids are ignored."""
    within: Distance = Field(examples=[0.15])
    """An item at this distance from any of them, or closer, is left out."""


class RecommendFields(Restrictions, HitOptions):
    """One query of a batch, or its defaults. The fields are those of `/recommend`."""

    bytes_per_object = 1000

    like: ExamplesOrSet | None = Field(None, examples=[[1, 2]])
    """Up to 10,000 examples of what the user likes, given in the query or in `defaults`. It is a
    stored set, or a list of ids, objects and stored sets. Examples that are items of this index are
    left out of the hits."""
    combine: Literal["mean", "any"] = Field("mean", examples=["mean"])
    """With `mean`, an item's `distance` is to the weighted mean of the examples, which under
    `cosine` are normalised first. With `any`, it is to the closest example."""
    unlike: ExamplesOrSet | None = Field(None, examples=[[3]])
    """Negative examples, in the form of `like` but without weights. An item that is strictly closer
    to one of these than to every `like` example is left out. Under `dot`, that is by cosine."""
    avoid: Avoid | None = Field(None, examples=[{"ids": [318, 527], "within": 0.15}])
    """Leaves out the items that are within a distance of some given items, such as those seen."""
    min_distance: FiniteFloat | None = Field(None, examples=[None])
    """The minimum `distance` of a hit, inclusive."""
    max_distance: FiniteFloat | None = Field(None, examples=[None])
    """The maximum `distance` of a hit, inclusive."""
    order: Literal["nearest", "furthest"] = Field("nearest", examples=["nearest"])
    """Whether the nearest or the furthest items score best. If `combine` is `any`, `furthest` finds
    the items that are least like all of the examples."""
    boost: Annotated[dict[str, FiniteFloat], Field(max_length=_MOST_ATTRIBUTES)] | None = Field(
        None, examples=[{"popularity": 0.05}]
    )
    """A weight for each of some attributes. Each adds weight × value to an item's `score`. A
    boolean counts as 1 or 0, and any other value that is missing or not a number as 0."""
    caps: Annotated[dict[str, Count], Field(max_length=_MOST_ATTRIBUTES)] | None = Field(
        None, examples=[{"brand": 2}]
    )
    """For each of some attributes, the maximum number of hits that may share a value. Each value of
    a list counts, and an item without the attribute is not capped."""
    spacing: Distance | None = Field(None, examples=[0.1])
    """Any two hits are further apart than this distance. 0 drops exact copies."""
    diversity: Annotated[float, Field(ge=0, le=1)] | None = Field(None, examples=[None])
    """Picks the hits by maximal marginal relevance. 0 goes by score alone, and 1 only by the
    distance to the closest earlier pick."""
    pool: Count | None = Field(None, examples=[None])
    """How many of the best items `diversity` picks from. By default 100, or 5 × k if that is
    more."""
    k: Count = Field(10, examples=[10])
    """The number of hits to return."""
    offset: Annotated[int, Field(ge=0, lt=2**31)] = Field(0, examples=[0])
    """The number of hits to skip first, for paging. Pages with the same `k` share no item."""
    recall: Recall = Field(1.0, examples=[1.0])
    """Each true hit is found with at least this probability, and 1 means exact. A request with
    `caps`, `spacing`, `diversity` or several examples under `any` is answered exactly whatever its
    `recall`."""
    method: str = Field("auto", examples=["auto"])
    """`auto`, `exact`, or an approximate method that the index has built, such as `graph`."""
    candidates: Count | None = Field(None, examples=[None])
    """How many items a named `method` examines in each segment; for `graph`, the beam width. More
    is slower and finds more true hits. By default, the method's own setting applies."""

    def options(self, index: Index, also_only: Any = None) -> Options:
        edges = self.min_distance, self.max_distance
        ranking = _ranking(
            k=self.k,
            offset=self.offset,
            combine=self.combine,
            order=self.order,
            band=None if edges == (None, None) else band_between(*edges),
            spacing=self.spacing,
            diversity=self.diversity,
            pool=self.pool,
            recall=self.recall,
            method=self.method,
            candidates=self.candidates,
        )
        selection = self.selection(index, also_only)
        return Options(ranking, selection, self.boost or {}, self.caps or {}, self.with_attributes)


class RecommendQuery(RecommendFields):
    """A recommendation request.

    Under the metric `dot`, the distances between items, in `unlike`, `avoid`, `spacing` and
    `diversity`, are cosine distances.
    """

    like: ExamplesOrSet = Field(examples=[[1, 2]])
    """1 to 10,000 examples of what the user likes. It is a stored set, or a list of ids, objects
    and stored sets. Examples that are items of this index are left out of the hits."""

    def parsed(self, index: Index) -> tuple[Options, Personal]:
        if self.like == []:
            raise InvalidError("like: expected at least one example")
        return self.options(index), _personal(index, self.like, [self], None)


class RecommendBatch(Schema):
    """Many recommendation requests, and the fields that they share."""

    bytes_per_object = 1600

    queries: Rows[RecommendFields] = Field(examples=[[{"like": [1]}, {"like": [2], "k": 5}]])
    """The requests. One with no usable example gets no hits, and does not fail the batch."""
    defaults: RecommendFields = Field(
        default_factory=RecommendFields.model_construct, examples=[{"caps": {"brand": 2}}]
    )
    """Fields for all queries. A query's own `where`, `exclude`, `only`, `unlike`, `avoid` and
    `caps` apply as well as the default, and its other fields replace it. Null switches a default
    off."""

    def parsed(self, index: Index) -> Iterator[BatchQuery]:
        """A query's own `exclude` stays out of its options, so that it can join a group."""
        for query in self.queries:
            own = {name: getattr(query, name) for name in sorted(query.model_fields_set)}
            changes = {
                name: own[name] for name in own if name not in _PERSONAL or own[name] is None
            }
            like = own.get("like", self.defaults.like)
            defaults = self.defaults
            if "unlike" in changes or "avoid" in changes:  # They are null.
                defaults = defaults.model_copy(update=changes)
            yield BatchQuery(
                orjson.dumps(changes, default=vars),
                partial(self._options, index, changes),
                partial(_personal, index, like, [defaults, query], query.exclude),
            )

    def _options(self, index: Index, changes: dict[str, Any]) -> Options:
        defaults, changes = self.defaults, changes.copy()
        for name, combine in _COMBINED.items():
            if changes.get(name) is not None and (default := getattr(defaults, name)):
                changes[name] = combine(default, changes[name])
        if changes.get("diversity", 0) is None:  # The default pool goes with the diversity.
            changes.setdefault("pool", None)
        if "method" in changes:  # So do the default `candidates` with the method.
            changes.setdefault("candidates", None)
        also_only = None if changes.get("only") is None else defaults.only
        return defaults.model_copy(update=changes).options(index, also_only)


def _personal(index: Index, like: Any, sources: list[RecommendFields], exclude: Any) -> Personal:
    """The `unlike` and the `avoid` of all the sources apply."""
    if like is None:
        raise InvalidError("like: this field is required, in the query or in `defaults`")
    context, unlike, avoid = index.context, [], []
    for source in sources:
        if source.unlike:
            unlike.append(examples_of(index, source.unlike, "unlike"))
        if source.avoid:
            avoid.append((listed(context, source.avoid.ids, "avoid.ids"), source.avoid.within))
    exclude = exclude and listed(context, exclude, "exclude")
    return Personal(examples_of(index, like, "like"), unlike, avoid, exclude)
