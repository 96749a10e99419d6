"""An export, imported again, gives the same items."""

import asyncio
import json

import numpy as np
import pandas as pd
import pytest

from nearfar import AsyncClient, InvalidRequestError, JobError, NotFoundError
from tests.processes import nearfar

FORMATS = pytest.mark.parametrize("form", ["parquet", "ndjson"])
IDS = {
    "integers": [5, -1, 2**63 - 1],
    "strings": ["7", "007", '1.5E+10 "é"\n'],
    "mixed": [2**64 - 1, "8", "total"],
}
ATTRIBUTES = [
    {"n": 2**64 - 1, "x": 1.0, "none": None, "blank": "", "id": {"attributes": [[], {}]}},
    None,
    {"n": "1", "text": "\u2028\ufeff\x00"},
]


def exactly(listing):
    """As text, so that 1 differs from 1.0."""
    vectors = None if listing.vectors is None else listing.vectors.tobytes()
    return json.dumps([listing.ids, listing.attributes, listing.sets, listing.texts]), vectors


@FORMATS
@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize("dim", [1, 5])
def test_an_index_comes_back_equal(client, name, tmp_path, form, ids, dim):
    vectors = np.random.default_rng(0).standard_normal((3, dim)) * [[1e-40], [1e30], [1]]
    index, copy = client.create_index(name, dim), client.create_index(f"{name}-2", dim)
    index.upsert([*IDS[ids], 99], [*vectors, vectors[0]], [*ATTRIBUTES, {}])
    index.build().wait()
    index.delete([99])
    index.update(IDS[ids][:1], set={"late": True})
    copy.import_file(index.export(tmp_path / f"items.{form}")).wait()
    assert exactly(copy.list_items(with_vectors=True)) == exactly(
        index.list_items(with_vectors=True)
    )
    assert copy.count() == 3


@FORMATS
@pytest.mark.parametrize("tokens", IDS)
def test_sets_and_texts_come_back_equal(client, name, tmp_path, form, tokens):
    sets, copy = (client.create_sets(one, {"kind": "words"}) for one in (name, f"{name}-2"))
    sets.upsert(IDS[tokens], [IDS[tokens], [], IDS[tokens][:1]], ATTRIBUTES)
    sets.upsert([10, 11], texts=["Milk, TEA", ""])
    copy.import_file(sets.export(tmp_path / f"items.{form}")).wait()
    assert exactly(copy.list_items(with_sets=True)) == exactly(sets.list_items(with_sets=True))
    assert [hit.id for hit in copy.search(text="tea", threshold=0.5).hits] == [10]
    with pytest.raises(JobError, match="holds no vectors; import it into a set collection"):
        client.create_index(f"{name}-3", 2).import_file(tmp_path / f"items.{form}").wait()


@FORMATS
def test_embedded_vectors_are_not_embedded_again(client, name, tmp_path, form):
    def index_with(suffix, seed):
        client.create_embedder(f"{name}-e{suffix}", 8, 8, seed=seed)
        return client.create_index(f"{name}-{suffix}", embedder=f"{name}-e{suffix}")

    index, alike, other = index_with("a", 1), index_with("b", 1), index_with("c", 2)
    index.upsert(range(8), np.eye(8))
    file = index.export(tmp_path / f"items.{form}")
    for copy in (alike, client.create_index(name, 8)):
        copy.import_file(file).wait()
        assert np.array_equal(copy.get(range(8)).vectors, index.get(range(8)).vectors)
    with pytest.raises(JobError, match="a different embedder"):
        other.import_file(file).wait()


def test_an_export_is_one_snapshot(client, http, name):
    index = client.create_index(name, 64)
    index.upsert(range(20_000), np.random.default_rng(0).random((20_000, 64)))
    with http.stream("GET", f"/v1/indexes/{name}/export?format=ndjson") as reply:
        lines = reply.iter_lines()
        rows = [next(lines)]
        index.update(where={}, set={"late": True})
        index.delete(range(19_000, 20_000))
        rows += lines
    assert len(rows) == 20_000
    assert not any("late" in row for row in rows)


def test_other_programs_read_an_export(url, client, name, tmp_path):
    async def export():
        async with AsyncClient(url) as other:
            return await other.index(name).export(tmp_path / "items.parquet")

    index = client.create_index(name, 2)
    assert pd.read_parquet(index.export(tmp_path / "empty.parquet")).empty
    index.upsert([4, 3], [[1, 2], [3, 4]], [{"a": 1}, None])
    frame = pd.read_parquet(file := asyncio.run(export()))
    assert (frame["id"].tolist(), frame["attributes"].tolist()) == ([4, 3], ['{"a":1}', "{}"])
    assert nearfar("import", f"{name}-2", file, "--url", url).returncode == 0
    assert client.index(f"{name}-2").get([4]).attributes == [{"a": 1}]


def test_an_edited_export_keeps_its_attributes_or_is_refused(client, name, tmp_path):
    index, copy = client.create_index(name, 1), client.create_index(f"{name}-2", 1)
    index.upsert([1], [[1]], [{"a": 1}])
    first = pd.read_parquet(index.export(tmp_path / "first.parquet"))
    index.upsert(["b"], [[2]])
    second = pd.read_parquet(index.export(tmp_path / "second.parquet"))
    edited = pd.concat([first, second[1:]]).assign(brand="x")
    edited.to_parquet(file := tmp_path / "edited.parquet")
    copy.import_file(file, id_column="id").wait()
    assert copy.list_items().records() == [
        {"id": 1, "a": 1, "brand": "x"},
        {"id": "b", "brand": "x"},
    ]
    with pytest.raises(JobError, match="leave out `attribute_columns`"):
        copy.import_file(file, attribute_columns="brand").wait()
    first.to_csv(tmp_path / "first.csv", index=False)
    with pytest.raises(JobError, match="CSV does not keep its types"):
        copy.import_file(tmp_path / "first.csv").wait()
    copy.import_file(index.export(tmp_path / "items", "ndjson"), format="ndjson").wait()


def test_a_failed_export_leaves_an_earlier_file(client, tmp_path):
    (file := tmp_path / "items.parquet").write_text("earlier")
    with pytest.raises(NotFoundError):
        client.index("absent").export(file)
    with pytest.raises(InvalidRequestError, match="path: cannot write"):
        client.index("absent").export(tmp_path / "no" / "folder.parquet")
    with pytest.raises(InvalidRequestError, match="path: expected it to end in"):
        client.index("absent").export(tmp_path / "items.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
