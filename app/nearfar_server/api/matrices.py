"""The two forms of a matrix: lists of numbers, and packed bytes."""

from array import array
from typing import Annotated, Any, Literal

import numpy as np
import pybase64
from pydantic import Field

from nearfar_engine import SparseRows
from nearfar_engine.arrays import Array
from nearfar_server.api.fields import Rows, one_of
from nearfar_server.api.problems import CHOICE
from nearfar_server.catalog.resource import Schema
from nearfar_server.errors import InvalidError
from nearfar_server.memory import reserve

Vector = Rows[float]


class PackedMatrix(Schema):
    """A matrix as base64-encoded bytes, which is much faster to send and parse than lists."""

    dtype: Literal["float32", "float16", "float64", "int8", "uint8"] = "float32"
    """The type of each value in `data`."""
    shape: Annotated[list[Annotated[int, Field(ge=0, lt=2**31)]], Field(min_length=2, max_length=2)]
    """The number of rows, and the number of values in each row."""
    data: str
    """The little-endian values, row after row, encoded in base64."""


Matrix = Annotated[Rows[Vector], CHOICE] | Annotated[PackedMatrix, CHOICE]


def decode_vector(vector: list[float], dim: int) -> Array:
    if len(vector) != dim:
        raise InvalidError(f"vector: expected {dim} values, got {len(vector)}")
    return np.frombuffer(array("f", vector), np.float32)[None]


def decode_matrix(
    matrix: list[list[float]] | PackedMatrix, dim: int, name: str = "vectors"
) -> Array:
    if isinstance(matrix, PackedMatrix):
        return _unpack(matrix, dim, name)
    for row, vector in enumerate(matrix):
        if len(vector) != dim:
            raise InvalidError(f"{name}: row {row}: expected {dim} values, got {len(vector)}")
    values = np.empty((len(matrix), dim))
    for row, vector in enumerate(matrix):  # One row at a time lets other threads run in between.
        values[row] = vector
    return values


def _unpack(matrix: PackedMatrix, dim: int, name: str) -> Array:
    count, width = matrix.shape
    if width != dim:
        raise InvalidError(f"{name}.shape: expected {dim} values per row, got {width}")
    try:
        data = pybase64.b64decode_as_bytearray(matrix.data, validate=True)
    except ValueError as error:
        raise InvalidError(f"{name}.data: expected base64 ({error})") from None
    dtype = np.dtype(matrix.dtype).newbyteorder("<")
    if len(data) != (size := count * dim * dtype.itemsize):
        raise InvalidError(
            f"{name}.data: expected {size} bytes for {count} × {dim} {dtype}, got {len(data)}"
        )
    return np.frombuffer(data, dtype).reshape(count, dim)


def pack(matrix: Array) -> dict[str, Any]:
    reserve(3 * matrix.nbytes, "the reply")
    data = pybase64.b64encode_as_string(np.ascontiguousarray(matrix, "<f4").data)
    return {"dtype": "float32", "shape": matrix.shape, "data": data}


class SparseVector(Schema):
    """A vector given by its non-zero entries. Values at a repeated index are added up."""

    indices: Rows[Annotated[int, Field(ge=0, lt=2**63)]]
    """The positions of the entries, counted from 0."""
    values: Vector
    """The value at each of those positions."""


def decode_sparse(rows: list[SparseVector]) -> SparseRows:
    for row, vector in enumerate(rows):
        if len(vector.indices) != len(vector.values):
            raise InvalidError(f"sparse: row {row}: expected as many `values` as `indices`")
    indices = np.fromiter((index for vector in rows for index in vector.indices), np.int64)
    values = array("f", (value for vector in rows for value in vector.values))
    offsets = np.cumsum([0, *(len(vector.indices) for vector in rows)])
    return SparseRows(indices, np.array(values, np.float32), offsets)


def decode_one(
    vector: list[float] | None, sparse: SparseVector | None, dim: int
) -> Array | SparseRows:
    """One row, from whichever of the two is given."""
    return decode_sparse([sparse]) if sparse else decode_vector(vector or [], dim)


class Vectors(Schema):
    vectors: Matrix | None = Field(None, examples=[[[0.1, 0.2, 0.3], [0.9, 0.1, 0.0]]])
    """The vectors, one per row: a list of lists of numbers, or a packed matrix."""
    sparse: Rows[SparseVector] | None = Field(None, examples=[None])
    """Sparse vectors instead of `vectors`. Only an embedder or an index with one takes them."""

    def rows(self, dim: int) -> Array | SparseRows:
        if one_of(self, "vectors", "sparse") == "sparse":
            return decode_sparse(self.sparse or [])
        return decode_matrix(self.vectors or [], dim)
