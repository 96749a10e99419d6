"""A damaged file is read or refused. It causes no other error, no crash and no hang."""

import json
import random

import numpy as np
import pytest

from nearfar_server.errors import InvalidError
from nearfar_server.files.formats import hdf5
from nearfar_server.files.item_exports import Chunk, Header, write_ndjson, write_parquet
from tests.effort import rounds
from tests.files.samples import BINARY, IDS, SAVINGS, TEXTS, VECTORS


def damaged(content, rng):
    data = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) or 1)
        noise = rng.choice(
            [rng.randbytes(rng.randint(1, 4)), bytes([rng.choice(b'",;\n[]{}\0 e-9')])]
        )
        data[at : at + rng.choice([0, 1, 1, 4, len(data)])] = noise * rng.choice([0, 1, 1, 1, 30])
    return bytes(data)


@pytest.mark.parametrize("name", TEXTS | BINARY)
@pytest.mark.random_rounds
def test_damaged_bytes_are_read_or_refused(read, name, monkeypatch):
    monkeypatch.setattr(hdf5, "PATIENCE", 1)
    kind, content, _ = (TEXTS | BINARY)[name]
    refusals, tries = 0, 6 if name == "hdf5" else rounds(30, 100)  # Reading HDF5 starts processes.
    for seed in range(tries):
        rng = random.Random(seed)
        clean = rng.choice(list(SAVINGS.values()))(content) if name in TEXTS else content
        try:
            read(kind, damaged(clean, rng))
        except InvalidError as error:
            refusals += len(str(error)) > 10
    assert refusals > tries / 15


@pytest.mark.parametrize("write", [write_ndjson, write_parquet])
@pytest.mark.parametrize("kind", ["vectors", "sets"])
def test_damaged_exports_are_read_or_refused(read, kind, write):
    contents = np.array(VECTORS, np.float32) if kind == "vectors" else [b'[1,"a"]', b'"b"'] * 2
    ids, times = [json.dumps(item).encode() for item in IDS], [np.arange(2.0), np.ones(1)] * 2
    chunk = Chunk(ids, contents, [b'{"a":[1]}'] * 4, times)
    clean = b"".join(write(Header(3 if kind == "vectors" else None), lambda: iter([chunk])))
    assert len(read(kind, clean)) == 4
    refusals = 0
    for seed in range(150):
        try:
            read(kind, damaged(clean, random.Random(seed)))
        except InvalidError:
            refusals += 1
    assert refusals > 10
