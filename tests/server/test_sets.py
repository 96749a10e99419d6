from itertools import product

import numpy as np
import pytest

from nearfar import InvalidRequestError, Match, Matches, NotFoundError
from tests import brute_sets
from tests.processes import eventually


def test_items(client, name):
    sets = client.create_sets(name)
    assert sets.upsert([1, "b", "empty"], [[7, "7", "x", "x"], {2**63}, []]) == 3
    items = sets.get(["1", "b", "empty", 9])
    assert (items.ids, items.sets, items.missing) == (
        [1, "b", "empty"],
        [["7", "x"], [2**63], []],
        [9],
    )
    assert [(hit.id, hit.similarity) for hit in sets.search([7], threshold=0.5).hits] == [(1, 0.5)]
    assert sets.search([], threshold=0.1).hits == sets.search(id="empty", threshold=0.1).hits == []
    assert (sets.delete([1, 9]), sets.describe().count) == (1, 2)
    with pytest.raises(NotFoundError):
        sets.search(id=1, threshold=0.5)


@pytest.mark.parametrize(
    ("tokenizer", "text", "tokens"),
    [
        ({"kind": "words"}, "Straße, STRASSE; \ufb01n Ame\u0301lie", ["strasse", "fin", "amélie"]),
        ({"kind": "words", "n": 2}, "To be, or to BE", ["to be", "be or", "or to"]),
        ({"kind": "words", "n": 3}, "so short", ["so short"]),
        ({"kind": "words", "n": 3}, "…", []),
        ({"kind": "words"}, "हिन्दी भाषा", ["हिन्दी", "भाषा"]),
        ({"kind": "words"}, "\u2764\ufe0f \U0001f468\u200d\U0001f373 1\ufe0f", ["1"]),
        ({"kind": "qgrams", "q": 1}, "\u2620\ufe0f", ["\u2620"]),
        ({"kind": "qgrams"}, " AB \n c", ["ab ", "b c"]),
        ({"kind": "qgrams", "q": 4}, "Up", ["up"]),
        ({"kind": "qgrams"}, " ", []),
    ],
)
def test_tokenizers(client, name, tokenizer, text, tokens):
    sets = client.create_sets(name, tokenizer)
    sets.upsert([1], texts=[text])
    assert (sets.get([1]).sets, sets.get([1]).texts) == ([tokens], [text])
    assert sets.search(tokens, threshold=1) == sets.search(text=text.upper(), threshold=1)
    assert len(sets.search(tokens, threshold=1).hits) == bool(tokens)


def test_search_equals_brute_force_over_built_and_fresh_items(client, name):
    baskets, sets = (
        brute_sets.baskets(np.random.default_rng(0), 1300, 80, 12),
        client.create_sets(name),
    )
    attributes = [{"shop": row % 3} for row in range(1300)]
    sets.upsert(range(1200), baskets[:1200], attributes[:1200])
    eventually(lambda: sets.describe().unbuilt == 0)
    sets.upsert(range(1200, 1300), baskets[1200:], attributes[1200:])
    sets.delete(range(100, 200))
    alive, own_ids = [*range(100), *range(200, 1300)], [3, 50, 1250]
    queries = [[0, 1, 5, "unknown"], [], baskets[7]]
    chosen = {"where": {"shop": 1}, "exclude": [1, 4, 7], "only": range(0, 1300, 2)}
    cases = [
        ({"k": 9999, "threshold": 0.25, "max_similarity": 0.9}, alive),
        ({"k": 5}, alive),
        ({"k": 12} | chosen, [row for row in alive if row % 6 == 4 and row != 4]),
    ]
    for measure, (options, rows) in product(brute_sets.ALL_MEASURES, cases):
        bounds = options["k"], options.get("threshold"), options.get("max_similarity", 1)
        found = sets.search_batch(ids=own_ids, measure=measure, **options)
        found += sets.search_batch(queries, measure=measure, **options)
        assert found[0] == sets.search(id=3, measure=measure, **options)
        assert found[3] == sets.search(queries[0], measure=measure, **options)
        subjects = [(baskets[own], own) for own in own_ids] + [(query, None) for query in queries]
        for matches, (query, own) in zip(found, subjects, strict=True):
            truth = brute_sets.best(query, baskets, set(rows) - {own}, measure, *bounds)
            assert matches.hits == [Match(row, pytest.approx(value)) for row, value in truth]


def test_batches_of_texts_with_attributes(client, name):
    sets = client.create_sets(name, {"kind": "words", "n": 2})
    assert sets.search_batch(texts=["red fox"]) == [Matches([])]
    sets.upsert([1, 2], attributes=[{"a": 1, "b": 2}, {}], texts=["a red fox", "fox red"])
    found = sets.search_batch(texts=["Red, fox!", "none"] * 700, with_attributes=["a"])
    assert found == [Matches([Match(1, 0.5, {"a": 1})]), Matches([])] * 700
    assert sets.search_batch(texts=[]) == []
    with pytest.raises(NotFoundError, match=r"ids: row 1001: .* has no item 9"):
        sets.search_batch(ids=[1] * 1001 + [9])


@pytest.mark.parametrize(
    ("misuse", "detail"),
    [
        (lambda sets: sets.upsert([1], texts=["a"]), "no `tokenizer`"),
        (lambda sets: sets.upsert([1, 2], [[1], [2, 1.5]]), "sets: row 1, column 1"),
        (lambda sets: sets.upsert([1, 2], [[1], ["x" * 513]]), "sets: row 1 has a token of 513"),
        (lambda sets: sets.upsert([1], ["abc"]), "sets: row 0: expected a list"),
        (
            lambda sets: sets.search([1], id=1, threshold=0.5),
            "exactly one of `set`, `text` and `id`",
        ),
        (lambda sets: sets.search([1], threshold=0), "threshold"),
        (lambda sets: sets.search([1], threshold=0.5, max_similarity=0.4), "max_similarity"),
    ],
)
def test_bad_input(client, name, misuse, detail):
    sets = client.create_sets(name)
    with pytest.raises(InvalidRequestError, match=detail):
        misuse(sets)
    assert sets.describe().count == 0
