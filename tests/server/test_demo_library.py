import ast
import sys

import pytest

from nearfar_server.demo.library import _documented


@pytest.mark.skipif(sys.version_info < (3, 12), reason="the statement came with Python 3.12")
def test_a_type_statement_is_skipped():
    module = ast.parse('type Pair = tuple[int, int]\ndef swap(pair): "Swaps them."')
    assert list(_documented(module, "pairs")) == [("pairs.swap", "Swaps them.")]
