import json
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic_core import from_json

from nearfar_server.api import intake, large_json
from nearfar_server.errors import UnreadableError

TEXTS = st.text('[]{},:"\\ aé', max_size=6)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | TEXTS,
    lambda values: st.lists(values) | st.dictionaries(TEXTS, values),
    max_leaves=30,
)


def outcome(parse, text):
    try:
        return repr(parse(text))
    except (ValueError, UnreadableError):
        return "refused"


@settings(max_examples=300)
@given(VALUES, st.sampled_from([None, 0, 3]), st.integers(1, 30), st.randoms(use_true_random=True))
def test_pieces_give_what_one_call_gives_even_for_broken_text(value, indent, piece, random):
    text = json.dumps(value, indent=indent, ensure_ascii=False).encode()
    texts = [text, b" " * 40 + text + b"\n" * 40]
    for at in random.choices(range(len(text)), k=8):
        mark = random.choice([b"", *(bytes([byte]) for byte in b'[]{},:"\\ ')])
        texts.append(text[:at] + mark + text[at + random.randrange(2) :])
    with patch.object(large_json, "_PIECE", piece):
        for one in texts:
            assert outcome(large_json.parse_in_pieces, one) == outcome(from_json, one), one


def test_a_large_body_is_never_parsed_in_one_call(http, client, name, monkeypatch):
    """One call holds the interpreter's lock, and so stops every other request."""
    lengths = []
    monkeypatch.setattr(
        large_json, "from_json", lambda text, **_: lengths.append(len(text)) or from_json(text)
    )
    client.create_index(name, 40)
    items = {"ids": list(range(5000)), "vectors": [[row + 0.5] * 40 for row in range(5000)]}
    assert http.post(f"/v1/indexes/{name}/items", json=items).json() == {"count": 5000}
    assert max(lengths) < 300_000 < 1_000_000 < sum(lengths)
    assert client.index(name).get([4999]).vectors.tolist() == items["vectors"][-1:]
    client.index(name).drop()


@pytest.mark.parametrize(
    ("route", "body"),
    [
        (
            "items",
            {"ids": [2**64 - 1, "a"], "vectors": [[1], [2.5]], "attributes": [{"a": []}, None]},
        ),
        ("items", {"ids": [1], "vectors": {"dtype": "uint8", "shape": [1, 1], "data": "AA=="}}),
        ("items", {"ids": [1, 2, 3.0], "vectors": [[1], [2], [3]]}),
        ("items", {"ids": [True, 2], "vectors": [[1], [2]]}),
        ("items", {"ids": [1, 2], "vectors": [[1], [True]]}),
        ("items", {"ids": [1, 2, 3], "vectors": [[1], [2], [3, "1"]]}),
        ("items", [1, 2, 3]),
        ("items", {"ids": [1], "sparse": [{"indices": [0], "values": [1]}]}),
        ("nearest", {"vector": [1], "where": {"a": {"in": [1, None], "gt": 0}, "b": True}}),
        ("nearest", {"vector": [1], "recall": 1, "more": [1]}),
    ],
)
def test_large_and_small_bodies_are_checked_alike(http, client, name, monkeypatch, route, body):
    client.create_index(name, 1)
    small = http.post(f"/v1/indexes/{name}/{route}", json=body)
    monkeypatch.setattr(intake, "SMALL_BODY", 0)
    monkeypatch.setattr(intake, "_VALUES_AT_ONCE", 1)
    large = http.post(f"/v1/indexes/{name}/{route}", json=body)
    assert large.status_code == small.status_code
    places = [reply.json().get("detail", "").split(": expected")[0] for reply in (large, small)]
    assert places[0] == places[1]
