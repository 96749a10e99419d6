import orjson
from hypothesis import given
from hypothesis import strategies as st

from nearfar_server.catalog.collection.ids import encode_ids

IDS = st.integers(-(2**63), 2**64 - 1) | st.integers(0, 9) | st.text('"\\\n\r7é, ', max_size=4)


@given(st.lists(IDS))
def test_ids_encoded_together_are_those_encoded_one_by_one(ids):
    assert list(encode_ids(ids, 512)) == list(map(orjson.dumps, ids))
