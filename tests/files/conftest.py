import pytest

from nearfar_server.files.codes import CodeReader
from nearfar_server.files.options import CodeOptions, SetOptions, VectorOptions
from nearfar_server.files.sets import SetReader
from nearfar_server.files.source import opened
from nearfar_server.files.vectors import VectorReader
from nearfar_server.files.workspace import Limits

OPTIONS = {"vectors": VectorOptions, "sets": SetOptions, "codes": CodeOptions}


@pytest.fixture
def read(tmp_path):
    """Gives a list of (id, attributes, vector), a dict from id to set, or a list of codes."""

    def reader(kind, content, limit=1 << 30, **options):
        path, how = tmp_path / "file", OPTIONS[kind](**options)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with opened(path, how, Limits(limit)) as source:
            if kind == "codes":
                return [code for _, codes in CodeReader(source, how) for code in codes]
            if kind == "sets":
                batches = SetReader(source, how)
                return {
                    i: one for _, ids, sets, *_ in batches for i, one in zip(ids, sets, strict=True)
                }
            return [
                (item, attributes[row] if attributes else {}, list(matrix[row]))
                for _, ids, matrix, attributes in VectorReader(source, how)
                for row, item in enumerate(ids)
            ]

    return reader
