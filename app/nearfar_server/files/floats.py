"""From float32 to the float64 with the same shortest digits, so that 4.1 stays 4.1."""

from typing import Any

import numpy as np


def with_short_floats(column: Any) -> Any:
    """For a NumPy or an Arrow array, at any depth. Any other column is returned as it is."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "f" and column.itemsize < 8:
        return column.astype(str).astype(np.float64)
    if not (hasattr(column, "to_pylist") and has_float32(column.type)):
        return column
    return column.cast(_replaced(column.type, "string")).cast(_replaced(column.type, "float64"))


def has_float32(kind: Any) -> bool:
    """Of an Arrow type."""
    return bool(_replaced(kind, "float64") != _replaced(kind, "float32"))


def _replaced(kind: Any, by: str) -> Any:
    """An Arrow type with another in place of each float32."""
    import pyarrow

    if pyarrow.types.is_struct(kind):
        return pyarrow.struct([field.with_type(_replaced(field.type, by)) for field in kind])
    if pyarrow.types.is_map(kind):
        return pyarrow.map_(kind.key_type, _replaced(kind.item_type, by))
    if pyarrow.types.is_dictionary(kind):
        return _replaced(kind.value_type, by)
    if pyarrow.types.is_nested(kind) and hasattr(kind, "value_type"):
        return pyarrow.large_list(_replaced(kind.value_type, by))
    return pyarrow.type_for_alias(by) if kind == pyarrow.float32() else kind
