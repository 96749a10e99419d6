"""Random recommendations over HTTP, under writes, against the plain twin."""

import operator

import numpy as np
import pytest

from tests import brute, brute_recommend, brute_where
from tests.effort import rounds

pytestmark = pytest.mark.usefixtures("always_scanning")
IDS, DIM = 700, 4
VALUES = [1, 1.0, True, "1", "a", None, 2.5, -3, [5], ["a", 7], [1, "b", 1], [], "true", "1.0"]
VALUES += [{"x": 1, "y": [2, 3]}, {"y": [2, 3], "x": 1.0}, {"x": 1, "y": [3, 2]}, [{"x": 1}, {}]]
VALUES += ["2024-03-01", "2024-03-01T01:00+01:00"]
WHERES = [{"brand": {"not_in": [0]}}, {"tag": {"exists": True}}, {"price": {"lt": 2}}]
ROUNDS, QUERIES = rounds(3, 5), 24


def choice(rng, values):
    return values[rng.integers(len(values))]


def some_attributes(rng):
    brand = 0 if rng.random() < 0.8 else int(rng.integers(12))
    every = {"brand": brand, "tag": choice(rng, VALUES), "price": int(rng.integers(9)) / 2}
    every["shop"] = {"size": choice(rng, VALUES)}
    return {name: value for name, value in every.items() if rng.random() < 0.85}


def some_vectors(rng, count):
    """Few distinct ones, so that ties are common. No mean of them is zero."""
    return np.hstack([rng.integers(-2, 3, (count, DIM - 1)), rng.integers(1, 3, (count, 1))])


def some_ids(rng, most):
    return rng.integers(IDS, size=rng.integers(1, most + 1)).tolist()


def write(rng, index, items):
    """`items` has each id's vector and attributes, in the order of writing."""
    ids = list(dict.fromkeys(some_ids(rng, 300 if items else 2000)))
    vectors, attributes = some_vectors(rng, len(ids)), [some_attributes(rng) for _ in ids]
    index.upsert(ids, vectors, attributes)
    for item, vector, own in zip(ids, vectors, attributes, strict=True):
        items.pop(item, None)
        items[item] = vector, own
    if rng.random() < 0.6:
        index.build().wait()
    index.delete(gone := some_ids(rng, 40))
    index.update(changed := some_ids(rng, 40), set=(change := some_attributes(rng) | {"new": 1}))
    for item in gone:
        items.pop(item, None)
    for item in items.keys() & changed:
        items[item][1].update(change)


def some_examples(rng, weighted):
    def example():
        forms = [{"id": some_ids(rng, 1)[0]}, {"vector": some_vectors(rng, 1)[0].tolist()}]
        weight = {"weight": int(rng.integers(1, 9)) / 2} if weighted and rng.random() < 0.5 else {}
        return choice(rng, forms) | weight

    return [example() if rng.random() < 0.4 else item for item in some_ids(rng, 4)]


def some_request(rng, metric):
    combine, small = choice(rng, ["mean", "any"]), 0.1 if metric in ("cosine", "dot") else 1
    request = {"like": some_examples(rng, combine == "mean"), "combine": combine}
    edge = {"dot": -4, "cosine": 0.2}.get(metric, 2)
    names = ["brand", "tag", "shop.size", "price"]
    for fields in [
        {"unlike": some_examples(rng, weighted=False)},
        {"avoid": {"ids": some_ids(rng, 20), "within": small * int(rng.integers(3))}},
        {"min_distance": edge},
        {"max_distance": edge + 1},
        {"order": "furthest"},
        {"boost": {name: choice(rng, [0.25, -1, 64]) for name in names if rng.random() < 0.5}},
        {"caps": {name: int(rng.integers(1, 4)) for name in names if rng.random() < 0.5}},
        {"spacing": small * int(rng.integers(3))},
        {"diversity": choice(rng, [0, 0.5, 1]), **choice(rng, [{}, {"pool": 30}])},
        {"k": choice(rng, [1, 25])},
        {"offset": int(rng.integers(12))},
        {"where": choice(rng, WHERES)},
        {"exclude": some_ids(rng, 300)},
        {"only": some_ids(rng, 600)},
    ]:
        request |= fields if rng.random() < 0.27 else {}
    return request


def with_defaults(query, defaults):
    """In the result, `avoid` is a list."""
    combine = {
        "where": lambda default, own: {"$and": [default, own]},
        "only": lambda default, own: set(default) & set(own),
        "caps": operator.or_,
    } | dict.fromkeys(("exclude", "unlike", "avoid"), operator.add)
    defaults, query = (
        {name: [one] if name == "avoid" and one else one for name, one in fields.items()}
        for fields in (defaults, query)
    )
    request = defaults | query
    for name in combine.keys() & defaults.keys() & query.keys():
        request[name] = None if query[name] is None else combine[name](defaults[name], query[name])
    return {name: value for name, value in request.items() if value is not None}


def expected(metric, items, request):
    """The reply's `hits` and `missing`, or None for the hits if no example can be used."""
    ids, attributes = list(items), [own for _, own in items.values()]
    rows, missing, named = np.array([items[item][0] for item in ids], np.float32), [], set()

    def usable(examples):
        for position, one in enumerate(examples):
            one = one if isinstance(one, dict) else {"id": one}
            if "vector" in one or one["id"] in items:
                named.add(name := one.get("id"))
                vector = one["vector"] if name is None else items[name][0]
                yield vector, one.get("weight", 1), position if name is None else name
            elif one["id"] not in missing:
                missing.append(one["id"])

    like, unlike = list(usable(request["like"])), list(usable(request.get("unlike", [])))
    if not like:
        return None, missing
    left_out = named | set(request.get("exclude", []))
    asked = request | {"weights": [weight for _, weight, _ in like]}
    asked["unlike"] = [vector for vector, _, _ in unlike]
    avoided = [
        (n, one["within"]) for one in request.get("avoid", []) for n in one["ids"] if n in items
    ]
    asked |= {"avoid": [items[n][0] for n, _ in avoided], "within": [r for _, r in avoided]}
    chosen = set(request.get("only", ids)) - left_out
    allowed = [
        item in chosen and brute_where.holds(items[item][1], request.get("where", {}))
        for item in ids
    ]

    def boost(own):
        terms = request.get("boost", {}).items()
        return sum(weight * brute_where.boost_value(own, name) for name, weight in terms)

    def groups(row):
        caps = request.get("caps", {}).items()
        found = (
            (name, n, v) for name, n in caps for v in brute_where.groups(attributes[row], name)
        )
        return [((name, value), n) for name, n, value in found if value[1] is not None]

    vectors, boosts = [vector for vector, _, _ in like], np.array(list(map(boost, attributes)))
    found = brute_recommend.recommend(
        metric, rows, vectors, asked, np.array(allowed), boosts, groups
    )
    hits = [{"id": ids[row], "distance": d, "score": score} for row, d, score, _ in found]
    for hit, (*_, closest) in zip(hits, found, strict=True):
        hit |= {"because": like[closest][2]} if request["combine"] == "any" else {}
    return hits, missing


@pytest.mark.parametrize("metric", brute.METRICS)
@pytest.mark.random_rounds
@pytest.mark.parametrize("rows_per_test", [1, 500])
def test_random_requests_equal_brute_force_under_writes(
    client, http, name, metric, rows_per_test, monkeypatch
):
    """If a lazy test counts as cheap, even so few rows are tested one by one."""
    monkeypatch.setattr("nearfar_engine.sources.scope.ROWS_PER_LAZY_TEST", rows_per_test)
    rng, items, lengths = np.random.default_rng(brute.METRICS.index(metric)), {}, set()
    index, route = client.create_index(name, DIM, metric), f"/v1/indexes/{name}/recommend"
    for _ in range(ROUNDS):
        write(rng, index, items)
        requests = [some_request(rng, metric) for _ in range(QUERIES)]
        defaults = {"exclude": some_ids(rng, 99), "where": WHERES[0], "boost": {"price": 0.125}}
        defaults |= {"only": some_ids(rng, 2000), "caps": {"price": 4, "tag": 5}}
        defaults |= {"unlike": some_ids(rng, 1), "avoid": {"ids": some_ids(rng, 3), "within": 0.05}}
        defaults = {field: value for field, value in defaults.items() if rng.random() < 0.5}
        requests[0] |= dict.fromkeys(defaults)
        batch = http.post(f"{route}/batch", json={"queries": requests, "defaults": defaults}).json()
        for query, in_batch in zip(requests, batch["results"], strict=True):
            hits, missing = expected(metric, items, request := with_defaults(query, defaults))
            assert (in_batch["hits"], in_batch["missing"]) == (hits or [], missing), request
            hits, missing = expected(metric, items, with_defaults(query, {}))
            alone = http.post(route, json=query).json()
            if hits is None:
                assert alone["code"] == "item_not_found"
            else:
                assert (alone["hits"], alone["missing"], alone["exact"]) == (hits, missing, True)
                lengths.add(len(hits))
    assert lengths >= {1, 10, 25}
    assert lengths - {1, 10, 25}, "no answer was short"
