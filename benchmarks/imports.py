"""Files of a gigabyte: the server's peak memory above what their items need, and CSV's speed."""

import statistics
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.csv
import pyarrow.parquet

from benchmarks.harness import Row, seconds
from benchmarks.memory import Gauge
from benchmarks.server import serving
from nearfar import Client

SIZE, ALLOWED, DIM, STEP = 10**9, 300e6, 128, 4096
BLOCK_SIZES = (1 << 20, 4 << 20, 16 << 20)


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


def import_seconds(path: Path) -> float:
    """On a new server, so that no build of an earlier import is running."""
    with serving() as server, Client(server.url) as client:
        return client.create_index("large", DIM).import_file(path).wait().result["seconds"]


def measure_csv_speed() -> Row:
    types = {"id": pyarrow.string()} | {f"x{place}": pyarrow.float32() for place in range(DIM)}

    def read_by_pyarrow(block_size: int) -> None:
        options = pyarrow.csv.ConvertOptions(column_types=types, check_utf8=False)
        pyarrow.csv.read_csv(path, pyarrow.csv.ReadOptions(block_size=block_size), None, options)

    with tempfile.TemporaryDirectory() as folder:
        write_csv(path := Path(folder, "vectors"))
        laps = [
            [import_seconds(path), *(seconds(partial(read_by_pyarrow, n)) for n in BLOCK_SIZES)]
            for _ in range(3)
        ]
        megabytes = path.stat().st_size / 1e6
    ours, *peers = (megabytes / statistics.median(times) for times in zip(*laps, strict=True))
    peer = f"`pyarrow.csv.read_csv` on all cores, {max(peers):.0f} MB/s"
    quality = "ours includes checking and storing the items"
    return Row(
        "Speed of that CSV import", f"{ours:.0f} MB/s", peer, ours / max(peers), 0.333, quality
    )


def run() -> Iterator[Row]:
    yield measure(".npy", write_npy)
    yield measure("Parquet", write_parquet)
    yield measure("CSV", write_csv)
    yield measure_csv_speed()
