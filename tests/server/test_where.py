import operator

import orjson
from hypothesis import given, settings
from hypothesis import strategies as st

from nearfar_engine import Task
from nearfar_server.catalog.attributes.terms import clauses_of, index_terms
from nearfar_server.catalog.collection.columns import Ragged

COMPARISONS = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}

numbers = st.sampled_from(
    [0, -0.0, 1, 1.0, -1, 0.5, -2.5, 1e300, -1e-300, 2**53, 2**53 + 1, 2.0**53, 2**64 - 1, -(2**63)]
)
texts = st.sampled_from(["", "a", "a\0", "ab", "b", "1", "é", "\U0010ffff", "true"])
scalars = numbers | texts | st.sampled_from([True, False, None])
fields = st.sampled_from(["a", "as", ""])
values = scalars | st.lists(scalars, max_size=3) | st.just({"nested": 1})
sets = st.dictionaries(st.sampled_from(["in", "not_in"]), st.lists(scalars, max_size=3))
ranges = st.sampled_from([numbers, texts]).flatmap(
    lambda bounds: st.dictionaries(st.sampled_from(list(COMPARISONS)), bounds, max_size=2)
)
tests = scalars | st.builds(operator.or_, sets, ranges).filter(bool)


def kind(value):
    return float if type(value) is int else type(value)


def holds(item, field, test):
    held = item.get(field, [])
    held = held if isinstance(held, list) else [held]
    test = test if isinstance(test, dict) else {"in": [test]}
    bounds = [(COMPARISONS[name], test[name]) for name in test if name in COMPARISONS]

    def has(options):
        return any(kind(a) == kind(b) and a == b for a in held for b in options)

    def within(value):
        return all(kind(value) == kind(bound) and meets(value, bound) for meets, bound in bounds)

    return (
        ("in" not in test or has(test["in"]))
        and not has(test.get("not_in", []))
        and (not bounds or any(map(within, held)))
    )


@settings(max_examples=300)
@given(st.lists(st.dictionaries(fields, values), min_size=8, max_size=12), fields, tests)
def test_where_equals_its_plain_reading(items, field, test):
    terms = index_terms(Ragged.of_texts([orjson.dumps(item) for item in items]), Task())
    masks = [terms.matching(clause, len(items)) for clause in clauses_of({field: test})]
    assert [all(flags) for flags in zip(*masks, strict=True)] == [
        holds(i, field, test) for i in items
    ]


def test_where_over_http_spans_built_and_fresh_items(client, name):
    index = client.create_index(name, 1)
    films = [{"genre": ["Comedy", "Drama"][: 1 + n % 2], "year": 1985 + n} for n in range(20)]
    index.upsert(range(10), [[n] for n in range(10)], films[:10])
    index.build().wait()
    index.upsert(range(10, 20), [[n] for n in range(10, 20)], films[10:])
    where = {"genre": "Drama", "year": {"gte": 1990, "lt": 2000, "not_in": [1992]}}
    result = index.nearest([0], where=where, with_attributes=True)
    assert [(hit.id, hit.attributes) for hit in result.hits] == [
        (n, films[n]) for n in (5, 9, 11, 13)
    ]
