"""Conditions, counts and listings against a plain Python model, and what is said of bad ones."""

import operator

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nearfar import Client, InvalidRequestError, NotFoundError, UnknownAttributeWarning
from tests import brute_where
from tests.effort import rounds
from tests.processes import local

numbers = st.sampled_from(
    [0, -0.0, 1, 1.0, -1, 0.5, -2.5, 1e300, -1e-300, 2**53, 2**53 + 1, 2.0**53, 2**64 - 1, -(2**63)]
)
words = st.sampled_from(["", "a", "a\0", 'a"', "a\\", "a,]", "b", "1", "é", "\U0010ffff", "true"])
numerals = st.sampled_from(
    ["1", "1.0", "1e0", "-0", "0.5", "0.50", "-2.5", "01", "1e999", str(2**53 + 1), str(2**64 - 1)]
)
dates = st.sampled_from(
    [
        *("2024-03-01", "2024-03-01T00:00:00Z", "2024-03-01 01:00+01:00", "2024-02-29T23:30-01"),
        *("2024-03-01T00:10:00.5", "2024-03-01T02:00+0300", "2024-03", "2024-02-30"),
    ]
)
scalars = numbers | numerals | words | dates | st.sampled_from([True, False, None])
keys = st.sampled_from(["a", "b", "a.b", "", '"'])
names = keys | st.sampled_from(["a.a", "a.b.a", "b."])
values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner), max_leaves=5
)
items = st.dictionaries(keys, values)
lists = st.dictionaries(st.sampled_from(["in", "not_in", "all"]), st.lists(scalars, max_size=3))
ranges = st.sampled_from(
    [numbers, numerals, numbers | st.just("0.5"), words | dates, dates]
).flatmap(
    lambda bounds: st.dictionaries(
        st.sampled_from(list(brute_where.COMPARISONS)), bounds, max_size=3
    )
)
tests = st.one_of(
    scalars,
    st.fixed_dictionaries({"exists": st.booleans()}),
    (lists | ranges | st.builds(operator.or_, lists, ranges)).filter(bool),
)
conditions = st.recursive(
    st.dictionaries(names, tests, max_size=2),
    lambda inner: st.one_of(
        st.dictionaries(st.sampled_from(["$or", "$and"]), st.lists(inner, max_size=3), max_size=1),
        st.builds(lambda where, other: {"$not": where} | other, inner, inner),
    ),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def both(client):
    return client.create_index("where-model", 1), client.create_sets("where-model-sets")


@pytest.mark.filterwarnings("ignore::nearfar.UnknownAttributeWarning")
@pytest.mark.random_rounds
@settings(max_examples=rounds(25, 150))
@given(
    st.lists(items, min_size=14, max_size=14), st.lists(conditions, min_size=5, max_size=5), names
)
def test_conditions_counts_and_listings_equal_the_model(both, written, wheres, by):
    (index, sets), held = both, dict(enumerate(written[:12]))
    index.upsert(range(12), [[n] for n in range(12)], written[:12])
    sets.upsert(range(12), [["x"]] * 12, written[:12])
    for handle in both:
        handle.delete([0])
        handle.update([3, 4], changes := [undotted(one) for one in written[12:]])
    del held[0]
    held[3], held[4] = held[3] | changes[0], held[4] | changes[1]
    for where, handle in zip(wheres, both * 3, strict=False):
        try:
            brute_where.check_ranges(held.values(), where)
        except brute_where.RefusedError:
            with pytest.raises(InvalidRequestError, match=r"where: the attribute .* holds"):
                handle.count(where)
            continue
        chosen = {n: item for n, item in held.items() if brute_where.holds(item, where)}
        listing = handle.list_items(where)
        assert (listing.ids, listing.attributes) == (list(chosen), list(chosen.values()))
        found = (
            index.nearest([0], k=12, where=where)
            if handle is index
            else sets.search(["x"], threshold=1, k=12, where=where)
        )
        assert [hit.id for hit in found.hits] == list(chosen)
        groups = [(brute_where.group_of(g.value), g.count) for g in handle.count_by(by, where)]
        expected = brute_where.counts(chosen.values(), by)
        assert dict(groups) == expected
        assert [count for _, count in groups] == sorted(expected.values(), reverse=True)


def undotted(item):
    return {key: value for key, value in item.items() if "." not in key}


few = st.sampled_from([1, "1", 2, None])
offers = st.recursive(
    few | st.lists(few, max_size=2),
    lambda inner: (
        (one := st.dictionaries(st.sampled_from(["a", "b", "a.b"]), inner, min_size=1))
        | st.lists(one, max_size=3)
    ),
    max_leaves=10,
)
side_by_side = st.dictionaries(
    st.sampled_from(["o", "o.a", "o.b", "o.a.a", "o.a.b", "o.a.b.a", "o.b.a"]),
    st.sampled_from([1, 2, {"not_in": [1]}, {"all": [1, 2]}, {"exists": True}, {"exists": False}]),
    min_size=2,
    max_size=3,
)


@pytest.mark.filterwarnings("ignore::nearfar.UnknownAttributeWarning")
@pytest.mark.random_rounds
@settings(max_examples=rounds(20, 100))
@given(st.lists(offers, min_size=12, max_size=12), st.lists(side_by_side, min_size=12, max_size=12))
def test_tests_side_by_side_equal_the_model(both, written, wheres):
    items = [{"o": one} | ({"o.a": 1} if n % 4 == 0 else {}) for n, one in enumerate(written)]
    both[0].upsert(range(12), [[0]] * 12, items)
    for where in [*wheres, {"$not": wheres[0]}, {"$or": wheres[:2]}, {"$and": wheres[:2]}]:
        chosen = [n for n, item in enumerate(items) if brute_where.holds(item, where)]
        assert both[0].list_items(where).ids == chosen, where


changes = st.tuples(st.dictionaries(names, values, max_size=2), st.lists(names, max_size=1))


@pytest.mark.filterwarnings("ignore::nearfar.UnknownAttributeWarning")
@pytest.mark.random_rounds
@settings(max_examples=rounds(25, 150))
@given(
    st.lists(items, min_size=12, max_size=12),
    st.lists(st.tuples(conditions | st.integers(0, 11), changes), min_size=4, max_size=4),
)
def test_updates_equal_the_model(both, held, updates):
    both[0].upsert(range(12), [[0]] * 12, held)
    for chosen, (to_set, to_unset) in updates:
        selection = {"ids": [chosen]} if isinstance(chosen, int) else {"where": chosen}
        try:
            being_set = brute_where.updated({}, to_set)
            if any(list(brute_where.at_path(being_set, name)) for name in to_unset):
                raise brute_where.RefusedError
            if "where" in selection:
                brute_where.check_write(held, chosen, being_set)
            held = [
                brute_where.updated(item, to_set, to_unset)
                if (brute_where.holds(item, chosen) if "where" in selection else n == chosen)
                else item
                for n, item in enumerate(held)
            ]
        except brute_where.RefusedError:
            with pytest.raises(InvalidRequestError):
                both[0].update(**selection, set=to_set, unset=to_unset)
        else:
            both[0].update(**selection, set=to_set, unset=to_unset)
        assert both[0].list_items().attributes == held


@pytest.fixture(scope="module")
def films(client):
    """Ten built items and ten fresh ones."""
    index = client.create_index("where-films", 1)
    rows = [
        {"genre": ["Comedy", "Drama"][: 1 + n % 2], "year": 1985 + n, "cast": [{"name": n}]}
        | {"studio": {"city": "Oslo", "size": n}}
        for n in range(20)
    ]
    index.upsert(range(10), [[n] for n in range(10)], rows[:10])
    index.build().wait()
    index.upsert(range(10, 20), [[n] for n in range(10, 20)], rows[10:])
    return index


def test_hits_have_the_chosen_attributes(films):
    where = {"genre": "Drama", "year": {"gte": 1990, "lt": 2000, "not_in": [1992]}}
    result = films.nearest(
        [0], where=where, with_attributes=["year", "studio.size", "cast.name", "no"]
    )
    assert [(hit.id, hit.attributes) for hit in result.hits] == [
        (n, {"year": 1985 + n, "studio.size": n, "cast.name": [n]}) for n in (5, 9, 11, 13)
    ]


def test_only_and_exclude_take_lists_and_stored_sets(client, films, name):
    history = client.create_sets(name, {"kind": "words"})
    history.upsert(["list"], [[0, "2", 12, "other"]])
    history.upsert([7], texts=["1 and 13"])
    seen, unknown = {"sets": name, "id": "list"}, {"sets": name, "id": "nobody"}
    assert films.nearest([0], k=3, exclude=seen).ids == [1, 3, 4]
    assert films.furthest([0], only=seen).ids == [12, 2, 0]
    assert films.nearest([0], only={"sets": name, "id": 7.0}).ids == [1, 13]
    assert films.nearest(
        [0], only=[3, 12, 15, 18, 99], exclude=seen, where={"genre": "Drama"}
    ).ids == [3, 15]
    assert films.nearest([0], k=1, exclude=unknown).ids == [0]
    assert films.nearest([0], only=unknown).ids == films.nearest([0], only=[]).ids == []
    assert [r.ids for r in films.annulus_batch(ids=[2, 3], max_distance=5, only=seen)] == [
        [0],
        [2, 0],
    ]
    assert films.profile([0], only=seen).count == 3
    with pytest.raises(NotFoundError, match=r"exclude\.sets: there is no set collection"):
        films.nearest([0], exclude={"sets": "absent", "id": 1})


@pytest.mark.parametrize(
    "ask",
    [
        lambda index, where: index.nearest([0], where=where),
        lambda index, where: index.furthest_batch([[0], [1]], where=where),
        lambda index, where: index.profile([0], where=where),
        lambda index, where: index.evaluate([[0]], where=where),
        lambda index, where: index.count(where),
        lambda index, where: index.count_by("studio.cty"),
        lambda index, where: index.list_items(where),
        lambda index, where: index.delete(where=where),
        lambda index, where: index.update(where=where, set={"a": 1}),
    ],
)
def test_an_unknown_attribute_is_warned_of(films, ask):
    with pytest.warns(UnknownAttributeWarning) as caught:
        ask(films, {"year": 1990, "$or": [{"studio.cty": "Oslo"}, {"studio.cty": None}]})
    (warning,) = caught
    assert (
        str(warning.message)
        == "no item has the attribute 'studio.cty'; the closest name is 'studio.city'"
    )
    assert warning.filename == __file__


def test_an_attribute_that_only_former_items_had_is_unknown(client, name):
    index = client.create_index(name, 1)
    index.upsert([1, 2, 3], [[1], [2], [3]], [{"sale": True}, {"sale": None}, {"sold": []}])
    index.delete([1])
    assert index.count({"sale": True}) == 0
    index.update([2], unset=["sale"])
    with pytest.warns(UnknownAttributeWarning, match="'sale'; the closest name is 'sold'"):
        index.count({"sale": True})


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"$or": {"a": 1}}, "where.$or: expected a valid array"),
        ({"$not": [{"a": 1}]}, "where.$not: expected an object"),
        ({"$or": [{"a": 1}, 5]}, "where.$or[1]: expected an object"),
        (
            {"$or": [{}, {"$not": {"$and": [{"a": {"gt": []}}]}}]},
            "where.$or[1].$not.$and[0].a.gt: ",
        ),
        ({"$and": [{"a b": {"like": 1}}]}, "where.$and[0].'a b'.like: there is no such test"),
        ({"$or": [{"a": {}}]}, "where.$or[0].a: "),
        ({"a": {"all": [1, [2]]}}, "where.a.all: row 1: expected a string"),
        ({"a": {"exists": 1}}, "where.a.exists: expected a valid boolean"),
        ({"a": [1, 2]}, 'where.a: expected tests such as {"in": […]} or a string'),
        ({"$or": [{"a": float("nan")}]}, "where.$or[0].a: expected a finite number"),
    ],
)
def test_a_malformed_condition_is_named_by_its_path(films, where, message):
    with pytest.raises(InvalidRequestError) as caught:
        films.nearest([0], where=where)
    assert message in str(caught.value)


def test_the_limits_on_lists_and_tests(tmp_path):
    with local(tmp_path, max_list=3, max_tests=4) as url, Client(url) as client:
        index = client.create_index("a", 1)
        index.upsert([1], [[1]], [{"a": 1}])
        four = {"$or": [{"a": {"in": [1, 2, 3]}}] * 4}
        assert index.nearest([0], where=four, only=[1, 2, 3], exclude=[2, 3, 4]).ids == [1]
        for options, message in [
            (
                {"where": {"$not": {"a": {"all": range(4)}}}},
                r"where\.\$not\.a\.all: expected at most 3",
            ),
            ({"where": four | {"a": 1}}, "where: expected at most 4 tests"),
            ({"where": {"$or": [{}] * 5}}, "where: expected at most 4 tests"),
            ({"exclude": range(4)}, "exclude: expected at most 3 values, got 4"),
            ({"only": range(50_000)}, "only: expected at most 3"),
        ]:
            with pytest.raises(InvalidRequestError, match=message):
                index.nearest([0], **options)
