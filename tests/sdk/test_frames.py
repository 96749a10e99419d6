"""Data as pandas, Polars, Arrow and SciPy hold it."""

from datetime import date
from decimal import Decimal

import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

from nearfar import InvalidRequestError

ROWS = np.arange(10, dtype=np.float32).reshape(5, 2)
FRAMES = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])


@pytest.fixture
def index(client, name):
    index = client.create_index(name, 2)
    index.upsert(range(5), ROWS)
    return index


@pytest.mark.parametrize(
    "column",
    [
        pd.DataFrame({"id": [3, 4]}),
        pd.DataFrame([3, 4]),
        pl.DataFrame({"id": [3, 4]}),
        pa.table({"id": [3, 4]}),
        pd.Series([3, None, 4]).dropna(),
        pd.Series([3, 4], dtype="category"),
        pl.Series([3.0, 4.0]),
        pa.array([3, 4], pa.float32()),
        np.array([[3], [4]]),
        [np.float64(3), Decimal(4)],
        scipy.sparse.csr_array([[0, 0, 0, 2, 5]]),
        scipy.sparse.csr_array([[0, 0, 0, 2, 5]])[0],
    ],
    ids=lambda column: type(column).__name__,
)
def test_a_column_stands_for_its_values(index, column):
    assert index.nearest(ROWS[4], exclude=column).ids == [2, 1, 0]
    assert index.get(column).ids == [3, 4]
    assert [result.ids for result in index.nearest_batch(ids=column, k=1)] == [[2], [3]]
    assert index.delete(column) == 2
    assert index.get(range(5)).missing == [3, 4]


@pytest.mark.parametrize(
    ("ids", "detail"),
    [
        (pd.DataFrame([[3, 4]]), "ids: expected one column, got 2"),
        (pd.Series([3, None]), "ids: row 1: .* got nan"),
        ([3, 0.5], "ids: row 1: .* got 0.5"),
        ([2.0**53], "ids: row 0: .* too large"),
        (np.float32([1, 2**24]), "ids: row 1: .* too large"),
        (pd.DataFrame({"id": np.float32([2**24])}), "too large"),
        (pl.DataFrame({"id": np.float32([2**24])}), "too large"),
        (np.array([0.0, 0.0, 1.0]), "weights or flags"),
        (np.array(3), "ids: expected a list"),
        (scipy.sparse.eye_array(2), "one sparse row, got 2"),
    ],
)
def test_what_is_not_a_column_of_ids_deletes_nothing(index, ids, detail):
    with pytest.raises(InvalidRequestError, match=detail):
        index.delete(ids)
    assert index.describe().count == 5


def test_a_whole_float_is_an_id_in_a_query(index):
    assert index.nearest(id=np.float64(4), k=1).ids == [3]


@FRAMES
def test_a_frame_gives_attributes_and_vectors(client, name, frame):
    columns = {"price": np.float32([0.1, np.nan]), "tags": [["a"], []], "brand": ["x", None]}
    index = client.create_index(name, 2)
    for vectors in (
        frame({"vector": ROWS[:2].tolist()})["vector"],
        frame({"vector": ROWS[:2].tolist()}),
        frame({"x": ROWS[:2, 0], "y": ROWS[:2, 1]}),
    ):
        index.upsert([1.0, 2.0], vectors, frame(columns))
        items = index.get([1, 2])
        assert (items.ids, items.vectors.tolist()) == ([1, 2], ROWS[:2].tolist())
        assert items.attributes == [
            {"price": 0.1, "tags": ["a"], "brand": "x"},
            {"price": None, "tags": [], "brand": None},
        ]


@pytest.mark.parametrize(
    ("value", "stored"),
    [
        *((missing, None) for missing in (pd.NaT, pd.NA, np.nan, np.ma.masked, Decimal("NaN"))),
        *((np.datetime64("NaT", unit), None) for unit in ("ns", "s", "D")),
        (np.timedelta64("NaT", "ns"), None),
        (np.array(["2024-05-06", "NaT"], "datetime64[ns]"), ["2024-05-06T00:00:00", None]),
        (np.array([pd.NA, np.datetime64("NaT", "ns")], object), [None, None]),
        (pd.Timestamp("2024-05-06 07:08"), "2024-05-06T07:08:00"),
        (pd.Timestamp("2024-05-06 07:08", tz="UTC"), "2024-05-06T07:08:00+00:00"),
        (date(2024, 5, 6), "2024-05-06"),
        (Decimal("9.99"), 9.99),
        (Decimal(2**60 + 1), 2**60 + 1),
        (ml_dtypes.bfloat16(1.5), 1.5),
        (np.float32(0.1), 0.1),
    ],
    ids=repr,
)
def test_values_of_attributes(index, value, stored):
    index.upsert([0], ROWS[:1], [{"a": value}])
    assert index.get([0]).attributes == [{"a": stored}]


@FRAMES
def test_a_float32_column_in_a_condition_equals_what_it_stored(index, frame):
    table = frame({"stars": np.float32([4.7, 0.1])})
    index.upsert([0, 1], ROWS[:2], table)
    assert index.nearest(ROWS[0], where={"stars": {"in": table["stars"]}}).ids == [0, 1]


@pytest.mark.parametrize("missing", [pd.NaT, pd.NA, np.datetime64("NaT", "ns")], ids=repr)
def test_a_missing_value_is_refused_in_a_condition(index, missing):
    with pytest.raises(InvalidRequestError, match=r"where\.sold"):
        index.nearest(ROWS[0], where={"sold": missing})


def test_a_frame_with_gaps_in_typed_columns(index):
    table = pd.DataFrame(
        {
            "sold": pd.to_datetime(["2024-05-06", None]),
            "stock": pd.array([2**60 + 1, None], "Int64"),
            "weight": pd.array([0.1, None], "Float32"),
            7: pd.array([True, None], "boolean"),
        },
        index=[9, 8],
    )
    index.upsert([0, 1], ROWS[:2], table)
    first = {"sold": "2024-05-06T00:00:00", "stock": 2**60 + 1, "weight": 0.1, "7": True}
    assert index.get([0, 1]).attributes == [first, dict.fromkeys(first)]
    assert index.nearest(ROWS[4], where={"sold": {"gte": pd.Timestamp("2024")}}).ids == [0]


class Tensor:
    """Behaves as a bfloat16 tensor of PyTorch does, which NumPy cannot read."""

    def __array__(self, *_arguments, **_options):
        raise TypeError("Got unsupported ScalarType BFloat16")

    def detach(self):
        return self

    def cpu(self):
        return self

    def float(self):
        return ROWS[3]


def test_bfloat16_vectors(index):
    index.upsert(["a", "b"], ROWS[:2].astype(ml_dtypes.bfloat16))
    index.upsert(["c"], [Tensor()])
    assert index.get(["a", "b", "c"]).vectors.tolist() == ROWS[[0, 1, 3]].tolist()
    for vector in (ROWS[3].astype(ml_dtypes.bfloat16), Tensor()):
        assert index.nearest(vector, k=2).ids == [3, "c"]


@pytest.mark.parametrize(
    ("vectors", "attributes", "detail"),
    [
        (ROWS[:2], [{}, {"a": 1, "b": [object()]}], "attributes: row 1, key 'b'"),
        (ROWS[:2], pd.DataFrame({"a": [None, 1j]}, dtype=object), "row 1, key 'a'"),
        (ROWS[:2], pd.DataFrame([[1, 2]] * 2, columns=["a", "a"]), "two columns are named 'a'"),
        (ROWS[:2], pa.table({"t": pa.array([0, 10**12], pa.timestamp("s"))}), "key 't'"),
        (pd.Series([[1, 2], None]), None, "vectors: row 1"),
        (pd.Series([[1, 2], [3]]), None, "vectors: row 1 has 1 values"),
        (pd.DataFrame([[1, 2], [3, None]], dtype="Float64"), None, "vectors: row 1"),
        (np.ma.masked_equal(ROWS[:2], 3), None, "vectors: row 1"),
    ],
)
def test_an_error_names_the_row_and_the_key(index, vectors, attributes, detail):
    with pytest.raises(InvalidRequestError, match=detail):
        index.upsert(["a", "b"], vectors, attributes, batch_size=1)
    assert index.describe().count == 5


@pytest.mark.parametrize(
    "form",
    [
        scipy.sparse.csr_array,
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        scipy.sparse.csc_array,
        lambda matrix: list(scipy.sparse.csr_array(matrix)),
    ],
)
def test_the_tokens_of_a_sparse_row_are_its_columns(client, name, form):
    sets, matrix = client.create_sets(name), np.array([[1, 1, 0, 0], [0, 0, 1, 1], [0, 0, 0, 0]])
    sets.upsert(range(3), form(matrix))
    assert sets.get(range(3)).sets == [[0, 1], [2, 3], []]
    assert client.join(name, threshold=0.1).pairs() == []
    found = sets.search(scipy.sparse.csr_array(matrix)[[1]], threshold=1).hits
    assert [hit.id for hit in found] == [1]


def test_a_stored_zero_is_no_token_and_a_dense_matrix_is_refused(client, name):
    sets, matrix = client.create_sets(name), scipy.sparse.csr_array([[4.0, 0, 0, 5]])
    matrix.data[0] = 0
    sets.upsert([1], matrix)
    assert (sets.get([1]).sets, matrix.nnz) == ([[3]], 2)
    for dense in (
        matrix.toarray(),
        list(matrix.toarray()),
        np.array([[0, 1, 1]]),
        [np.array([0, 1, 1])],
    ):
        with pytest.raises(InvalidRequestError, match="sparse matrix"):
            sets.upsert([1], dense)


@FRAMES
def test_frames_of_sets_texts_and_codes(client, name, frame):
    sets = client.create_sets(name, {"kind": "words"})
    sets.upsert([1], frame({"basket": [[7.0, 8.0]]}))
    sets.upsert([2], texts=frame({"title": ["a b"]}))
    assert sets.get([1, 2]).sets == [[7, 8], ["a", "b"]]
    seen = client.create_filter(f"{name}-f", bits=8, radius=0, capacity=9)
    seen.add(frame({"hash": ["0a", "0b"]}))
    assert seen.check(["0b", "00"]) == [True, False]
