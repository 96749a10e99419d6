"""Several files as one import, and the limit on what is unpacked."""

import bz2
import gzip
import json
import lzma
import pickle
import resource
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from nearfar_server.errors import InvalidError, TooLargeError
from nearfar_server.files.formats import extras
from tests.files import writing
from tests.files.samples import BINARY, FILMS, IDS, MATRIX, NUMBERED, TITLES, VECTORS, WIDE, items
from tests.files.writing import csv, parquet, saved, tarred, zipped

NPY = saved(np.save, np.array(VECTORS))


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, writing.zstd])
def test_compression_may_be_inside_or_outside_an_archive(read, compress):
    text = csv(WIDE).encode()
    assert read("vectors", compress(text)) == FILMS
    assert read("vectors", compress(tarred({"films.csv": text}))) == FILMS
    assert read("vectors", zipped({"films": compress(text), "README.md": "Hello"})) == FILMS


def test_the_folder_that_spark_writes_is_one_table(read):
    folder = {
        "factors/_SUCCESS": "",
        "factors/.part-00000.parquet.crc": b"crc\0",
        "factors/year=2020/part-00000-5f1c2a9e.parquet": parquet(id=[1], features=[[0.5, 1]]),
        "factors/year=2020/part-00001-5f1c2a9e.parquet": parquet(id=[], features=[]),
        "factors/year=2021/part-00000-77ab03cd.parquet": parquet(id=[2], features=[[2.5, 3]]),
    }
    wanted = [(1, {"year": 2020}, [0.5, 1]), (2, {"year": 2021}, [2.5, 3])]
    assert read("vectors", tarred(folder)) == wanted


def test_rows_are_numbered_across_the_parts(read):
    parts = {f"part-{n}.npy": saved(np.save, MATRIX[n : n + 2]) for n in (0, 2)}
    assert read("vectors", tarred(parts)) == NUMBERED


def test_one_table_among_several_is_picked_by_name(read):
    archive = zipped({"ml/movies.csv": csv(WIDE), "ml/ratings.csv": "userId,movieId\n1,2\n1,3\n"})
    with pytest.raises(InvalidError, match=r"has the columns .* pass `member=ml/movies.csv`"):
        read("vectors", archive)
    assert read("vectors", archive, member="movies.csv") == FILMS
    assert read("sets", archive, member="rat*") == {1: [2, 3]}
    with pytest.raises(InvalidError, match=r"no file is named 'tags.csv'; the files are 'ml/"):
        read("sets", archive, member="tags.csv")


@pytest.mark.parametrize(
    ("second", "titles"),
    [
        ("\n".join(map(str, IDS)), None),
        (csv([["item_id"], *zip(IDS)]), None),
        (json.dumps(IDS), None),
        (pd.Series(IDS, name="item").to_csv(), None),
        (pd.Series(IDS).to_csv(), None),
        (pd.Series(IDS).to_json(), None),
        (saved(np.save, np.array(IDS)), None),
        (csv([["id", "title"], *zip(IDS, TITLES, strict=True)]), TITLES),
        (parquet(title=TITLES, sku=list(map(str, IDS))), TITLES),
    ],
    ids=[
        "lines",
        "column",
        "json",
        "series",
        "unnamed series",
        "json series",
        "npy",
        "csv",
        "parquet",
    ],
)
def test_a_matrix_takes_its_ids_from_a_second_file(read, second, titles):
    archive = tarred({"vectors.npy": NPY, "labels": second})
    assert read("vectors", archive, ids_file="labels") == items(IDS, VECTORS, titles)


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({"v.npy": NPY, "ids": "a\nb\n"}, {"ids_file": "ids"}, "it has 2 rows, and the data has 4"),
        ({"v.npy": NPY, "ids": "a\nb\nc\na\n"}, {"ids_file": "ids"}, "repeat"),
        *[
            ({"v.npy": NPY, "ids": second}, {"ids_file": "ids"}, "row numbers in another order")
            for second in ('{"a": 0, "b": 2, "c": 1, "d": 3}', "sku,idx\na,1\nb,0\nc,2\nd,3\n")
        ],
        (
            {
                "v.csv": csv(WIDE),
                "ids": csv([["item_id", "year"], *zip(IDS[::-1], IDS, strict=True)]),
            },
            {"ids_file": "ids"},
            "merge the two tables by id",
        ),
        ({"v.npy": NPY, "ids.txt": "a\n"}, {}, "not look like the parts .* `member=v.npy`"),
        ({"1.csv": csv(WIDE), "2.csv": csv(WIDE)}, {}, "repeat, as in '1.csv', line .* '2.csv'"),
        ({"1.csv": "id,x,y\n1,0.5,1\n", "2.csv": "id,x,y\n2,0.5,a\n"}, {}, "'2.csv', line 2"),
        ({"1.jsonl": '{"vector": [1]}', "2.jsonl": '{"id": 5, "vector": [1]}'}, {}, "the columns"),
        ({"_SUCCESS": "", "part-0": ""}, {}, "no file with data"),
        ({"_delta_log/0.json": "{}", "part-0.npy": NPY}, {}, "may hold deleted rows"),
    ],
)
def test_files_that_do_not_go_together_are_refused(read, files, options, message):
    with pytest.raises(InvalidError, match=message):
        read("vectors", tarred(files), **options)


@pytest.mark.parametrize(
    "content",
    [
        saved(np.savez, users=MATRIX[:2], items=MATRIX),
        writing.safetensors(users=("I64", MATRIX[:2]), items=("I64", MATRIX)),
        writing.xlsx(users=[[1, 2]], items=[["x", "y", "z"], *MATRIX.tolist()]),
        json.dumps({n: [{"vector": row} for row in MATRIX.tolist()] for n in ("users", "items")}),
    ],
    ids=["npz", "safetensors", "xlsx", "json"],
)
def test_one_dataset_among_several_is_picked_by_name(read, content):
    with pytest.raises(InvalidError, match=r"`dataset=users`.* or `dataset=items`"):
        read("vectors", content)
    assert read("vectors", content, dataset="items") == NUMBERED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *[(pickle.dumps({"a": MATRIX}, n), r"a Python pickle.* numpy\.save") for n in (0, 2, 5)],
        (zipped({"model/data.pkl": b"\x80\x02"}), r"a PyTorch file.* torch\.load"),
        (b"Obj\x01\x04\x14avro.codec", "Avro; save it as Parquet"),
        (b"SQLite format 3\0\x10\0", "a SQLite database"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"the old \.xls format"),
        (b"IxF2\x40\0\0\0\x0c\0\0\0", "a FAISS index"),
        (b"<!DOCTYPE html>\n<title>404</title>", "a web page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "a Git LFS pointer"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_a_format_that_is_not_read_is_named(read, content, message):
    for form in (content, gzip.compress(content)):
        with pytest.raises(InvalidError, match=f"the file is .*{message}") as caught:
            read("vectors", form)
        assert "damaged" not in str(caught.value)


@pytest.mark.parametrize("name", ["hdf5", "xlsx"])
def test_a_missing_extra_is_named(read, monkeypatch, name):
    monkeypatch.setattr(extras, "find_spec", lambda _module: None)
    with pytest.raises(InvalidError, match=r"pip install 'nearfar\[formats\]'"):
        read("vectors", BINARY[name][1])


ZEROS, LINES = np.zeros((2_000, 64)), b"1.5,2.5\n" * 20_000
SMALL_UNTIL_UNPACKED = {
    "gzip": lambda: gzip.compress(LINES),
    "zstd": lambda: writing.zstd(LINES),
    "zip": lambda: zipped({"a.csv": LINES}),
    "parts": lambda: zipped({f"part-{n}.csv": LINES[:40_000] for n in range(4)}),
    "zip in zip": lambda: zipped({"a.zip": zipped({"a.csv": LINES})}),
    "tar": lambda: gzip.compress(tarred({"a.csv": LINES})),
    "npz": lambda: saved(np.savez_compressed, ZEROS),
    "sparse npz": lambda: saved(scipy.sparse.save_npz, scipy.sparse.csr_array(ZEROS + 1)),
    "parquet": lambda: parquet(vector=list(ZEROS)),
    "xlsx": lambda: writing.xlsx(a=[[0.5] * 50] * 100),
}


@pytest.mark.parametrize("name", SMALL_UNTIL_UNPACKED)
def test_the_size_limit_counts_what_is_unpacked(read, name):
    content, limit = SMALL_UNTIL_UNPACKED[name](), 100_000
    assert len(content) < limit / 2
    with pytest.raises(TooLargeError, match="unpacked"):
        read("vectors", content, limit)


def test_a_folder_is_no_coordinate_and_replaces_no_column(read):
    assert read("vectors", tarred({"k=7/a.csv": "id,x,y\n1,0.5,1\n"})) == [(1, {"k": 7}, [0.5, 1])]
    assert read("vectors", tarred({"title=7/a.csv": csv(WIDE)})) == FILMS


def test_only_what_is_plainly_no_data_is_skipped(read):
    names = ["_2024.csv", "license_plates.csv", "LICENSE.txt", "_committed_17"]
    assert len(read("vectors", tarred({n: f"id,x,y\n{n},0.5,1\n" for n in names}))) == 2


def test_a_part_is_closed_before_the_next_is_read(read):
    parts = {f"part-{n}.npz": saved(np.savez, MATRIX) for n in range(150)}
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    in_use = len(list(Path("/dev/fd").iterdir()))
    resource.setrlimit(resource.RLIMIT_NOFILE, (in_use + 100, limits[1]))
    try:
        assert (
            len(read("vectors", zipped({n: gzip.compress(one) for n, one in parts.items()}))) == 600
        )
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
