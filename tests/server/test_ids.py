import pytest
from hypothesis import given
from hypothesis import strategies as st

from nearfar_server.catalog.collection.ids import (
    IdLookup,
    encode_ids,
    json_column,
    keys_of,
    keys_of_column,
    sorted_hashes,
)

IDS = st.integers(-(2**63), 2**64 - 1) | st.integers(0, 9) | st.text('"\\\n\r7é, ', max_size=4)


@given(st.lists(IDS))
def test_a_column_gives_the_keys_of_its_ids(ids):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nearfar_server.catalog.collection.ids._RUN", 3)
        assert list(keys_of_column(json_column(ids))) == keys_of(ids)


@given(st.lists(IDS))
def test_ids_encoded_together_are_those_encoded_one_by_one(ids):
    assert list(encode_ids(ids, 512)) == list(json_column(ids))


@pytest.mark.parametrize("held", [0, 1, 7, 3000])
@pytest.mark.parametrize("asked", [0, 3, 9, 5000])
def test_a_lookup_finds_every_row_of_the_keys_and_no_other(held, asked):
    ids, keys = [row * 3 % 2000 for row in range(held)], keys_of(range(asked))
    found = IdLookup(encode_ids(ids, 512)).find(keys, *sorted_hashes(keys))
    assert sorted(found) == sorted((id_, row) for row, id_ in enumerate(ids) if id_ < asked)
