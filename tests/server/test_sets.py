import numpy as np
import pytest

from nearfar import Client, InvalidRequestError, NotFoundError
from nearfar_server.catalog.resources.sets import SetCollection
from tests import brute_sets
from tests.processes import eventually, local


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
    sets.upsert(range(1200), baskets[:1200])
    eventually(lambda: sets.describe().unbuilt == 0)
    sets.upsert(range(1200, 1300), baskets[1200:])
    sets.delete(range(100, 200))
    for measure in brute_sets.MEASURES:
        for own in (3, 50, 1250):
            truth = brute_sets.pairs([baskets[own]], baskets, measure, 0.25, 0.9)
            truth = {j: s for (_, j), s in truth.items() if j != own and not 100 <= j < 200}
            hits = sets.search(
                id=own, threshold=0.25, max_similarity=0.9, measure=measure, k=9999
            ).hits
            assert {hit.id: hit.similarity for hit in hits} == pytest.approx(truth)
            assert hits == sorted(hits, key=lambda hit: (-hit.similarity, hit.id))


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


def test_a_collection_keeps_the_token_rules_that_it_was_created_with(tmp_path, monkeypatch):
    """The record of a collection from before the rules had versions names none."""
    heart, skull = "\u2764\ufe0f", "\u2620\ufe0f"
    with local(tmp_path) as url, Client(url) as client:
        client.create_sets("new", {"kind": "words"}).upsert([1, 2], texts=[heart, skull])
        with monkeypatch.context() as patch:
            patch.setattr(SetCollection, "prepare", lambda _self: None)
            client.create_sets("old", {"kind": "words"}).upsert([1], texts=[f"I {heart} it"])
    with local(tmp_path) as url, Client(url) as client:
        assert client.join("new", threshold=0.1).pairs() == []
        old = client.create_sets("old", {"kind": "words"})
        assert [hit.id for hit in old.search(text=f"I {heart} it", threshold=1).hits] == [1]
