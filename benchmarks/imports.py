"""Files of a gigabyte: the server's peak memory as it imports them, above what their items need."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet

from benchmarks.harness import Row
from benchmarks.memory import Gauge
from benchmarks.server import serving
from nearfar import Client

SIZE, ALLOWED, DIM, STEP = 10**9, 300e6, 128, 4096


def _block(rows: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((rows, DIM), np.float32)


def write_npy(path: Path) -> None:
    with path.open("wb") as file:
        np.save(file, _block(SIZE // (4 * DIM)))


def write_parquet(path: Path) -> None:
    values = _block(SIZE // (4 * DIM)).ravel()
    lists = pyarrow.FixedSizeListArray.from_arrays(values, DIM)
    pyarrow.parquet.write_table(pyarrow.table({"id": range(len(lists)), "vector": lists}), path)


def write_csv(path: Path) -> None:
    lines, row = [",".join(map(str, vector)) for vector in _block(STEP)], 0
    with path.open("w") as file:
        print("id", *(f"x{place}" for place in range(DIM)), sep=",", file=file)
        while file.tell() < SIZE:
            file.writelines(f"item-{row + at},{line}\n" for at, line in enumerate(lines))
            row += STEP


def measure(name: str, write: Callable[[Path], None]) -> Row:
    with tempfile.TemporaryDirectory() as folder, serving() as server, Client(server.url) as client:
        write(path := Path(folder, "vectors"))
        memory, index = Gauge(server.pid), client.create_index("large", DIM)
        result = index.import_file(path).wait().result
        above = memory.peak() - index.describe().memory_bytes
        speed = path.stat().st_size / result["seconds"] / 1e6
    quality = f"{result['count']:,} rows at {speed:.0f} MB/s"
    sizes = f"{above / 1e6:.0f} MB", f"an allowance of {ALLOWED / 1e6:.0f} MB"
    return Row(f"Import 1 GB of {name}", *sizes, above / ALLOWED, 1, quality, at_most=True)


def run() -> Iterator[Row]:
    yield measure(".npy", write_npy)
    yield measure("Parquet", write_parquet)
    yield measure("CSV", write_csv)
