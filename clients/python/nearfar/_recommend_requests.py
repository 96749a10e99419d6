"""The fields of recommendations, as the API takes them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from nearfar._columns import columns_of, id_of, ids_of, is_frame, listed, refuse_weights, sets_of
from nearfar._encoding import Id, Ids, check_finite, given
from nearfar._errors import InvalidRequestError
from nearfar._matrices import Rows, Sparse, Vectors, single
from nearfar._selection import (
    Selection,
    StoredSet,
    ids_or_set,
    limit_ids,
    request_fields,
    stored_set,
)

Examples = Iterable[Id | Mapping[str, Any] | Vectors] | StoredSet
"""Each is an id, a vector, or a mapping as in the API."""

_EXAMPLES = ("like", "unlike")
_NEVER_NULL = {"vector", "k", "offset", "combine", "order", "recall", "method", "with_attributes"}


class RecommendOptions(Selection, total=False):
    combine: Literal["mean", "any"]
    """With `"mean"` (the default), an item's distance is to the weighted mean of the examples. With
    `"any"` it is to the closest example, and weights are refused."""
    unlike: Examples | None
    """Negative examples, given like `like` but without weights. An item that is strictly closer to
    one of these than to every `like` example is left out, under `"dot"` by cosine."""
    avoid: Mapping[str, Any] | None
    """`{"ids": IDS, "within": DISTANCE}` leaves out every item that is at most that distance from
    one of those. `IDS` is given as for `exclude`."""
    min_distance: float | None
    """The minimum distance of a hit, inclusive."""
    max_distance: float | None
    """The maximum distance of a hit, inclusive."""
    order: Literal["nearest", "furthest"]
    """Whether the `"nearest"` (the default) or the `"furthest"` items score best."""
    boost: Mapping[str, float] | None
    """A weight for each of some attributes, numeric or boolean. The score gains weight × value."""
    caps: Mapping[str, int] | None
    """For each of some attributes, the maximum number of hits that may share a value."""
    spacing: float | None
    """Any two hits are further apart than this distance. Under the metric `"dot"`, this, `avoid`
    and `diversity` use cosine distances."""
    diversity: float | None
    """Picks the hits by maximal marginal relevance, from 0 (by score alone) to 1 (by distance to
    earlier picks alone)."""
    pool: int | None
    """How many of the best items `diversity` picks from. By default 100, or 5 × k if that is
    more."""
    k: int
    """The number of hits, 10 by default."""
    offset: int
    """The number of hits to skip first, for paging."""
    recall: float
    """Each true hit is found with at least this probability. The default, 1, means exact."""
    method: str
    """`"auto"` (the default), `"exact"`, or an approximate method that the index has built, such as
    `"graph"`."""
    candidates: int | None
    """How many items a named `method` examines in each segment; for `"graph"`, the beam width. More
    is slower and finds more true hits."""
    with_attributes: bool | Iterable[str]
    """Which attributes to return with each hit: True for all, or a list of names."""


def recommend_fields(options: Mapping[str, Any]) -> dict[str, Any]:
    others = given(**options)
    for name in _EXAMPLES:
        limit_ids(others, others.get(name))
    examples = {name: _examples(others.pop(name), name) for name in _EXAMPLES if name in others}
    if "vector" in others:
        if "like" in examples:
            raise InvalidRequestError("vector: give this or `like`, and not both")
        examples["like"] = [single(others.pop("vector"))]
    for name in others.keys() & {"boost", "caps"}:
        others[name] = (
            dict(others[name].items()) if hasattr(others[name], "items") else others[name]
        )
    if (avoid := others.get("avoid")) is not None:
        if not (isinstance(avoid, Mapping) and "ids" in avoid):
            raise InvalidRequestError('avoid: expected {"ids": …, "within": …}')
        limit_ids(others, avoid["ids"])
        others["avoid"] = {**avoid, "ids": ids_or_set(avoid["ids"], "avoid.ids")}
    return request_fields(others) | examples


def _examples(values: Any, name: str) -> Any:
    if isinstance(values, Mapping):
        return ids_or_set(values, name) if "sets" in values else [_example(values, f"{name}[0]")]
    if hasattr(values, "tocsr"):
        return ids_of(values, name)
    refuse_weights(values, name)
    columns = columns_of(values, name) if is_frame(values) else {}
    if "weight" in columns or ("id" in columns and len(columns) > 1):
        if columns.keys() != {"id", "weight"}:
            raise InvalidRequestError(f"{name}: expected the columns `id` and `weight`")
        pairs = zip(ids_of(columns["id"], name), listed(columns["weight"], name), strict=True)
        values = [{"id": item, "weight": weight} for item, weight in pairs]
    if len(getattr(values, "shape", ())) == 2:  # One column holds ids, and more hold vectors.
        return Rows(values, name).one_by_one() if values.shape[1] > 1 else ids_of(values, name)
    members = listed(values, name)
    if any(isinstance(one, Mapping) or _is_vector(one) for one in members):
        return [_example(one, f"{name}[{at}]") for at, one in enumerate(members)]
    try:
        return ids_of(members, name)
    except InvalidRequestError as error:
        raise InvalidRequestError(f"{error} (for one vector, write `{name}=[vector]`)") from None


def _example(value: Any, name: str) -> Any:
    if not isinstance(value, Mapping):
        return single(value, name) if _is_vector(value) else id_of(value, name)
    if not all(isinstance(key, str) for key in value):
        raise InvalidRequestError(f'{name}: expected fields, as in {{"id": 7, "weight": 2}}')
    if "sets" in value:
        return stored_set(value, name)
    example = given(**value)
    check_finite(example.get("weight"), f"{name}.weight")
    if "id" in example:
        example["id"] = id_of(example["id"], f"{name}.id")
    if "vector" in example:
        example |= single(example.pop("vector"), name)
    return example


def _is_vector(value: Any) -> bool:
    return isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0


def batch_queries(queries: Vectors | Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """From the fields of each query, or from a matrix with one user's vector in each row."""
    members: Any = (
        queries if len(getattr(queries, "shape", ())) == 2 else listed(queries, "queries")
    )
    if not (isinstance(members, list) and members and isinstance(members[0], Mapping)):
        try:
            return [{"like": [example]} for example in Rows(members, "queries").one_by_one()]
        except InvalidRequestError as error:
            raise InvalidRequestError(
                f'{error} (for ids, give each query as {{"like": ids}})'
            ) from None
    return [_query(query, position) for position, query in enumerate(members)]


def _query(query: Any, position: int) -> dict[str, Any]:
    """None is sent as null, which switches a default off."""
    if not isinstance(query, Mapping):
        raise InvalidRequestError(f"queries[{position}]: expected a mapping, as the first one is")
    try:
        return dict.fromkeys(query.keys() - _NEVER_NULL) | recommend_fields(query)
    except InvalidRequestError as error:
        raise InvalidRequestError(f"queries[{position}].{error}") from None


def exclude_seen(
    queries: Sequence[dict[str, Any]],
    defaults: dict[str, Any],
    seen: Sparse | Iterable[Ids],
    item_ids: Ids | None,
) -> None:
    """Add each query's row of `seen` to what it excludes."""
    rows = sets_of(seen, "seen")
    if len(rows) != len(queries):
        raise InvalidRequestError(
            f"seen: expected {len(queries)} rows, one per query, got {len(rows)}"
        )
    if item_ids is None:
        limit_ids(defaults, seen)
    else:
        ids, width = ids_of(item_ids, "item_ids"), getattr(seen, "shape", [None])[-1]
        if not hasattr(seen, "tocsr") or len(ids) != width:
            raise InvalidRequestError("item_ids: expected an id for each column of a sparse `seen`")
        rows = [[ids[int(column)] for column in row] for row in rows]
    # A query cannot both switch the default off and have a list, so the others then take it over.
    is_switched_off = any(query.get("exclude", []) is None for query in queries)
    default = defaults.pop("exclude", []) if is_switched_off else []
    for query, row in zip(queries, rows, strict=True):
        own = query.get("exclude", [])
        lists = [row] if own is None else [row, own, default]
        query["exclude"] = [
            item for ids in lists for item in ([ids] if isinstance(ids, Mapping) else ids)
        ]
