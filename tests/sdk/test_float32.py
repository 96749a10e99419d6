"""A float32 attribute is stored as the decimal that it stands for, wherever it comes from."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest

F32 = pa.float32()
TABLE = pa.table(
    {
        "plain": pa.array([None, 4.1], F32),
        "ragged": pa.array([[4.1, None], []], pa.list_(F32)),
        "even": pa.array([[4.1], [0.1]], pa.list_(F32)),
        "struct": pa.array([{"a": 4.1, "b": 1 / 3}] * 2, pa.struct({"a": F32, "b": pa.float64()})),
        "deep": pa.array([[{"a": [4.1]}]] * 2, pa.list_(pa.struct({"a": pa.list_(F32)}))),
        "coded": pa.array([4.1, 4.1], F32).dictionary_encode(),
    }
)
COMMON = {"struct": {"a": 4.1, "b": 1 / 3}, "deep": [{"a": [4.1]}], "coded": 4.1}
EXPECTED = [
    {"plain": None, "ragged": [4.1, None], "even": [4.1]} | COMMON,
    {"plain": 4.1, "ragged": [], "even": [0.1]} | COMMON,
]


@pytest.mark.parametrize(
    "frame", [TABLE, pl.DataFrame(TABLE), TABLE.to_pandas(types_mapper=pd.ArrowDtype)]
)
def test_from_a_frame_at_any_depth(client, name, frame):
    index = client.create_index(name, 1)
    index.upsert([0, 1], [[0], [1]], frame)
    assert index.get([0, 1]).attributes == EXPECTED


@pytest.mark.parametrize("dtype", ["Float32", "float32", "float16", "Sparse[float32]"])
def test_from_pandas_after_a_gap(client, name, dtype):
    index, column = client.create_index(name, 1), pd.Series([None, 4.1], dtype=float).astype(dtype)
    index.upsert([0, 1], [[0], [1]], pd.DataFrame({"rating": column}))
    assert index.list_items({"rating": {"gte": 4.1, "lte": 4.1}}).ids == [1]


@pytest.mark.parametrize("write", [pyarrow.parquet.write_table, pyarrow.feather.write_feather])
def test_from_a_table_in_a_file(client, name, tmp_path, write):
    index, series = client.create_index(name, 2), pa.array([0.1, 0.2], F32)
    write(TABLE.append_column("x", series).append_column("y", series), tmp_path / "file")
    index.import_file(tmp_path / "file", id_column="none", vector_columns="x,y").wait()
    items = index.get([0, 1])
    assert items.attributes == [{k: v for k, v in one.items() if v is not None} for one in EXPECTED]
    assert np.array_equal(items.vectors, np.float32([[0.1, 0.1], [0.2, 0.2]]))


def test_from_named_arrays(client, name, tmp_path):
    index = client.create_index(name, 2)
    np.savez(tmp_path / "file.npz", vectors=np.eye(2), rating=np.float32([4.1, 0.1]))
    index.import_file(tmp_path / "file.npz").wait()
    assert index.get([0, 1]).attributes == [{"rating": 4.1}, {"rating": 0.1}]
