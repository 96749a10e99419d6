"""Vectors on their way to the server: dense, or sparse as SciPy holds them."""

from collections.abc import Sized
from decimal import Decimal
from itertools import pairwise
from numbers import Real
from typing import Any, Protocol

import numpy as np
import orjson
from numpy.typing import ArrayLike, NDArray

from nearfar._errors import InvalidRequestError

try:  # The server's package brings it along, and it is many times faster.
    from pybase64 import b64decode, b64encode
except ImportError:
    from base64 import b64decode, b64encode  # type: ignore[assignment]

_SENT_AS_THEY_ARE = ("float32", "float16", "int8", "uint8")
_BYTES_PER_ENTRY = 24


class Sparse(Protocol):
    """Any SciPy sparse matrix or array."""

    def tocsr(self) -> Any: ...


Vectors = ArrayLike | Sparse


class Rows:
    def __init__(self, vectors: Vectors, name: str = "vectors") -> None:
        self._name = name
        self._sparse = vectors.tocsr() if hasattr(vectors, "tocsr") else None
        self._dense = _numbers(vectors if self._sparse is None else [], name, 2)

    def sizes(self) -> NDArray[np.int64]:
        """About the bytes that each row takes."""
        if self._sparse is None:
            return np.full(len(self._dense), 4 * self._dense.shape[-1])
        return np.array(_BYTES_PER_ENTRY * np.diff(self._sparse.indptr), np.int64)

    def check(self, run: slice) -> None:
        if self._sparse is None:
            _check_finite(self._dense[run], self._name, run.start)
            return
        for row, entry in enumerate(self._entries(run), run.start):
            _check_finite(entry["values"], self._name, row)

    def fields(self, run: slice = slice(0, None)) -> dict[str, Any]:
        """The field of a request that holds these rows."""
        if self._sparse is not None:
            return {"sparse": self._entries(run)}
        values = _narrowed(self._dense[run])
        if len(values) == 0:
            return {self._name: []}
        # Base64 needs no escaping, so orjson need not scan it.
        data = orjson.Fragment(b'"%b"' % b64encode(values.data))
        return {self._name: {"dtype": values.dtype.name, "shape": values.shape, "data": data}}

    def one_by_one(self) -> list[dict[str, Any]]:
        """For each row, the field that holds it alone."""
        self.check(every_row := slice(0, None))
        if self._sparse is not None:
            return [{"sparse": entry} for entry in self._entries(every_row)]
        return [{"vector": row} for row in _narrowed(self._dense).astype(np.float32, copy=False)]

    def _entries(self, run: slice) -> list[dict[str, Any]]:
        matrix: Any = self._sparse
        bounds = matrix.indptr[run.start : None if run.stop is None else run.stop + 1].tolist()
        return [
            {"indices": matrix.indices[a:b], "values": _narrowed(matrix.data[a:b]).astype("=f4")}
            for a, b in pairwise(bounds)
        ]


def single(vector: Vectors, name: str = "vector") -> dict[str, Any]:
    """The field of a request that holds one vector."""
    if hasattr(vector, "tocsr"):
        if len(rows := Rows(vector, name).one_by_one()) != 1:
            raise InvalidRequestError(f"{name}: expected one row, got {len(rows)}")
        return rows[0]
    values = _narrowed(_numbers(vector, name, 1)).astype(np.float32, copy=False)
    _check_finite(values, name, 0)
    return {"vector": values}


def unpacked(matrix: dict[str, Any]) -> NDArray[np.float32]:
    values = np.frombuffer(b64decode(matrix["data"]), "<f4")
    return values.astype(np.float32).reshape(matrix["shape"])


def _numbers(values: Any, name: str, axes: int) -> NDArray[Any]:
    """A matrix if `axes` is 2, and one vector if it is 1."""
    array = _as_array(values)
    if array.dtype == object and axes == 2 and array.ndim > 0:
        array = _stacked(array, name)
    elif array.dtype == object and array.ndim == 1:
        for at, value in enumerate(array):
            if not isinstance(value, Real | Decimal):
                raise InvalidRequestError(f"{name}: value {at} is {value!r:.40}, and not a number")
        array = array.astype(np.float64)
    if array.dtype.kind not in "fiub" or (array.ndim != axes and array.shape != (0,)):
        wanted = "a matrix" if axes == 2 else "one vector"
        raise InvalidRequestError(
            f"{name}: expected {wanted} of numbers, got shape {array.shape} of {array.dtype}"
        )
    return array


def _as_array(values: Any) -> NDArray[Any]:
    """Rows that NumPy cannot put together are left as objects."""
    if hasattr(type(values), "detach"):  # A PyTorch tensor may be bfloat16, or on a GPU.
        values = values.detach().cpu().float()
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data)
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError):
        return np.fromiter(values, object)
    is_bfloat = array.dtype.kind == "V" and np.can_cast(array.dtype, np.float32)
    return array.astype(np.float32) if is_bfloat else array


def _stacked(rows: NDArray[Any], name: str) -> NDArray[Any]:
    """From a column that holds a vector in each cell, or from rows of Python objects."""
    if rows.shape[1:] == (1,) and len(rows) and isinstance(rows[0, 0], Sized):
        rows = rows[:, 0]
    vectors = [_numbers(row, f"{name}: row {at}", 1) for at, row in enumerate(rows)]
    for at, vector in enumerate(vectors):
        if len(vector) != len(vectors[0]):
            raise InvalidRequestError(
                f"{name}: row {at} has {len(vector)} values, and row 0 has {len(vectors[0])}"
            )
    return np.array(vectors)


def _narrowed(array: NDArray[Any]) -> NDArray[Any]:
    """The server keeps float32, so more precision is not worth sending."""
    with np.errstate(over="ignore"):
        dtype = array.dtype if array.dtype.name in _SENT_AS_THEY_ARE else np.dtype(np.float32)
        return np.ascontiguousarray(array, dtype.newbyteorder("<"))


def _check_finite(matrix: NDArray[Any], name: str, first_row: int) -> None:
    if not (finite := np.isfinite(_narrowed(matrix))).all():
        row = first_row + int(finite.argmin()) // matrix.shape[-1]
        raise InvalidRequestError(f"{name}: row {row} has a value that is not finite as float32")
