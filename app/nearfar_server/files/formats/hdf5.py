"""HDF5. Its library can hang or crash on a damaged file, so it runs in a process of its own."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import orjson

from nearfar_engine.arrays import Array
from nearfar_server.errors import InvalidError
from nearfar_server.files.formats.arrays import Stored, npy_header, table_of_arrays
from nearfar_server.files.formats.extras import require_extra
from nearfar_server.files.formats.matrices import raw_rows
from nearfar_server.files.options import FileOptions
from nearfar_server.files.streams import File
from nearfar_server.files.table import Table

PATIENCE = 20
"""The seconds that the library may take for one read."""

_PROGRAM = Path(__file__).with_name("hdf5_process.py")


def read_hdf5(file: File, options: FileOptions) -> Table:
    require_extra("h5py", "HDF5")
    with _output(file) as stream:
        listed = stream.read()
    arrays = {
        name: Stored(tuple(shape), np.dtype(dtype), partial(_rows, file, name))
        for name, shape, dtype in orjson.loads(listed)
    }
    return table_of_arrays(arrays, options.dataset)


def _rows(file: File, name: str, step: int) -> Iterator[Array]:
    with _output(file, name) as stream:
        (shape, _, dtype), count = npy_header(stream), 0
        for rows in raw_rows(stream, shape, dtype, step):
            count += len(rows)
            file.count(count * rows[0].nbytes)
            file.share_read = count / shape[0]
            yield rows


@contextmanager
def _output(file: File, *dataset: str) -> Iterator[IO[bytes]]:
    command = [sys.executable, "-P", str(_PROGRAM), str(PATIENCE), str(file.path), *dataset]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    file.resources.enter_context(process)
    file.resources.callback(process.kill)
    assert process.stdout
    assert process.stderr
    try:
        yield process.stdout
    except InvalidError:
        if process.stdout.read(1):
            raise  # It did not come from the process's end.
    if (code := process.wait()) != 0:
        said = process.stderr.read().decode(errors="replace").strip().partition("\n")[0][:200]
        cause = (
            said
            if code == 2
            else "the file is damaged, and the HDF5 library stopped while reading it"
        )
        raise InvalidError(f"the HDF5 file cannot be read: {cause}")
