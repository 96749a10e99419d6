import pytest
from hypothesis import given
from hypothesis import strategies as st

from nearfar_server.catalog.ids import json_column, keys_of, keys_of_column


@given(st.lists(st.integers(-(2**63), 2**63 - 1) | st.text('"\\\n\r7é ', max_size=4)))
def test_a_column_gives_the_keys_of_its_ids(ids):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nearfar_server.catalog.ids._RUN", 3)
        assert list(keys_of_column(json_column(ids))) == keys_of(ids)
