"""A program that `hdf5` runs: PATIENCE FILE lists the datasets as JSON, and PATIENCE FILE NAME
writes one as .npy. It imports nothing of nearfar, so that it starts quickly."""

import faulthandler
import json
import sys
from typing import Any

import h5py
import numpy as np

_BYTES_AT_ONCE = 4 << 20


def _datasets(file: Any) -> list[Any]:
    """`visititems` follows no links, so this stays within the file."""
    found = []

    def visit(name: str, node: Any) -> None:
        if "pandas_type" in node.attrs:
            raise ValueError('pandas wrote it; use pandas.read_hdf(FILE).to_parquet("a.parquet")')
        if isinstance(node, h5py.Dataset) and node.shape:
            if node.is_virtual or node.external:
                raise ValueError("its data lies in other files; save the matrix as .npy")
            is_text = h5py.check_string_dtype(node.dtype)
            found.append([name, node.shape, "S64" if is_text else node.dtype.str])

    file.visititems(visit)
    return found


def _write(dataset: Any, patience: float) -> None:
    if dataset.dtype.hasobject:
        dataset = np.array(dataset[:].tolist(), "S")  # Texts of any length get the longest's.
    header = {"descr": dataset.dtype.str, "fortran_order": False, "shape": dataset.shape}
    np.lib.format.write_array_header_1_0(sys.stdout.buffer, header)
    step = _BYTES_AT_ONCE * len(dataset) // max(dataset.nbytes, 1) + 1
    for start in range(0, len(dataset), step):
        faulthandler.dump_traceback_later(patience, exit=True)
        rows = dataset[start : start + step]
        faulthandler.cancel_dump_traceback_later()  # Writing waits for the reader.
        sys.stdout.buffer.write(rows.tobytes())


def main(patience: str, path: str, name: str | None = None) -> None:
    faulthandler.dump_traceback_later(float(patience), exit=True)
    try:
        with h5py.File(path, "r", locking=False) as file:
            if name is None:
                json.dump(_datasets(file), sys.stdout)
            else:
                _write(file[name], float(patience))
    except Exception as error:
        print(error, file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main(*sys.argv[1:])
