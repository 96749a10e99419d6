"""One small file of each format. A sample is its kind, its content, and what it holds."""

import gzip
import json

import numpy as np
import pandas as pd
import pyarrow
import scipy.io
import scipy.sparse

from tests.files import writing
from tests.files.writing import csv, jsonl, parquet, saved

IDS = ["007", 12, 345, 6]
TITLES = ["Amélie", "Léon, uncut", "Crème", "Up"]
VECTORS = [[0.5, -1.25, 2.0], [1.5, 0.25, -3.5], [0.125, 4.5, 1.0], [2.5, 2.75, -0.5]]
BASKETS = {1: [10, "007", 30], 2: [10, 40], 3: [50, 60, 70, 80]}
CODES = ["00ff12ab34cd56ef", "9e3779b97f4a7c15", "0123456789abcdef"]
MATRIX = np.arange(1, 13).reshape(4, 3)
SPARSE = np.array([[0, 1.5, 0, 2], [0, 0, 0, 0], [3, 0, 0, 0.25]])


def items(ids, vectors, titles=None):
    attributes = [{"title": title} for title in titles] if titles else [{}] * len(ids)
    return list(zip(ids, attributes, map(list, vectors), strict=True))


ROWS = list(zip(IDS, TITLES, VECTORS, strict=True))
FILMS, NUMBERED = items(IDS, VECTORS, TITLES), items(range(4), MATRIX)
COLUMNS = {"id": list(map(str, IDS)), "title": TITLES, "embedding": VECTORS}
RECORDS = [{"id": i, "title": t, "vector": v} for i, t, v in ROWS]
WIDE = [["id", "title", "x0", "x1", "x2"], *[[i, t, *v] for i, t, v in ROWS]]

TABLES = {
    "wide": ("vectors", WIDE, FILMS),
    "one cell": ("vectors", [["id", "title", "embedding"], *map(list, ROWS)], FILMS),
    "long": (
        "sets",
        [["userId", "movieId", "rating"], *[[u, m, 3.5] for u in BASKETS for m in BASKETS[u]]],
        BASKETS,
    ),
    "lists": (
        "sets",
        [["id", "items"], *[[u, "|".join(map(str, one))] for u, one in BASKETS.items()]],
        BASKETS,
    ),
    "texts": (
        "sets",
        [["id", "title"], *zip(IDS, TITLES, strict=True)],
        dict(zip(IDS, TITLES, strict=True)),
    ),
    "hashes": ("codes", [["file", "hash"], *zip(TITLES, CODES, strict=False)], CODES),
}


def _by_pandas(orient):
    frame = pd.DataFrame(COLUMNS)
    frame = frame.set_index("id") if orient == "index" else frame
    return "vectors", frame.to_json(orient=orient, force_ascii=False), FILMS


def _matrix_market(matrix):
    return saved(scipy.io.mmwrite, matrix).decode()


TEXTS = {name: (kind, csv(rows), wanted) for name, (kind, rows, wanted) in TABLES.items()} | {
    "json lines": ("vectors", jsonl(RECORDS), FILMS),
    "glove": (
        "vectors",
        "é 1 2.5\n, 3 4\nthe 5 6\n",
        items(["é", ",", "the"], [[1, 2.5], [3, 4], [5, 6]]),
    ),
    "word2vec": ("vectors", "2 2\nà 1 2 \nb 3 4 \n", items("àb", [[1, 2], [3, 4]])),
    "no header": ("vectors", csv(VECTORS), items(range(4), VECTORS)),
    "set lines": (
        "sets",
        "1 2 3\n4 05\ncafé 7 8 9\n",
        {0: [1, 2, 3], 1: [4, "05"], 2: ["café", 7, 8, 9]},
    ),
    "json sets": ("sets", jsonl({"id": u, "set": one} for u, one in BASKETS.items()), BASKETS),
    "code lines": ("codes", "\n".join(CODES) + "\n", CODES),
    **{f"json {one}": _by_pandas(one) for one in ("records", "columns", "index", "split", "table")},
    "json indented": ("vectors", json.dumps(RECORDS, indent=2), FILMS),
    "json wrapped": ("vectors", json.dumps({"count": 4, "data": RECORDS}), FILMS),
    "json lists by column": ("vectors", json.dumps(COLUMNS), FILMS),
    "json matrix": ("vectors", json.dumps(VECTORS), items(range(4), VECTORS)),
    "json vectors by id": (
        "vectors",
        json.dumps(dict(zip(IDS, VECTORS, strict=True))),
        items(IDS, VECTORS),
    ),
    "json sets by id": ("sets", json.dumps(BASKETS), BASKETS),
    "matrix market": (
        "vectors",
        _matrix_market(scipy.sparse.coo_array(SPARSE)),
        items([1, 2, 3], SPARSE),
    ),
    "matrix market sets": (
        "sets",
        _matrix_market(scipy.sparse.coo_array(SPARSE)),
        {1: [2, 4], 2: [], 3: [1, 4]},
    ),
    "matrix market dense": ("vectors", _matrix_market(MATRIX), items([1, 2, 3, 4], MATRIX)),
}

_FLOATS = MATRIX.astype("<f4")
_SPARK_VECTORS = [
    {"type": 1, "size": None, "indices": None, "values": [0, 1.5, 0, 2]},
    {"type": 0, "size": 4, "indices": [], "values": []},
    {"type": 0, "size": 4, "indices": [0, 3], "values": [3, 0.25]},
]
_PARTS = {
    "out/_SUCCESS": "",
    "out/part-10.csv": csv([WIDE[0], *WIDE[3:]]),
    "out/part-2.csv": csv(WIDE[:3]),
    "out/part-3.csv": csv(WIDE[:1]),
}
BINARY = {
    "npy": ("vectors", saved(np.save, _FLOATS), NUMBERED),
    "npy by column": ("vectors", saved(np.save, MATRIX.astype(">f8", "F")), NUMBERED),
    "fvecs": ("vectors", writing.vecs(_FLOATS), NUMBERED),
    "bvecs": ("vectors", writing.vecs(MATRIX.astype("u1")), NUMBERED),
    "fbin": ("vectors", writing.bin_matrix(_FLOATS), NUMBERED),
    "ibin": ("vectors", writing.bin_matrix(MATRIX.astype("<i4")), NUMBERED),
    "parquet": ("vectors", parquet(**COLUMNS), FILMS),
    "parquet sets": ("sets", parquet(id=[1, 2], tokens=[[3, 4], [5]]), {1: [3, 4], 2: [5]}),
    "parquet codes": ("codes", parquet(n=[1, 2, 3], hash=CODES), CODES),
    "spark": ("vectors", parquet(id=[5, 6, 7], features=_SPARK_VECTORS), items([5, 6, 7], SPARSE)),
    "arrow file": ("vectors", writing.arrow(pyarrow.ipc.new_file, **COLUMNS), FILMS),
    "arrow stream": ("vectors", writing.arrow(pyarrow.ipc.new_stream, **COLUMNS), FILMS),
    "npz": ("vectors", saved(np.savez_compressed, **COLUMNS), FILMS),
    **{
        f"npz {layout}": (
            "vectors",
            saved(scipy.sparse.save_npz, scipy.sparse.coo_matrix(SPARSE).asformat(layout)),
            items(range(3), SPARSE),
        )
        for layout in ("csr", "csc", "coo")
    },
    "npz sets": (
        "sets",
        saved(scipy.sparse.save_npz, scipy.sparse.csr_array(SPARSE), compressed=False),
        {0: [1, 3], 1: [], 2: [0, 3]},
    ),
    "safetensors": (
        "vectors",
        writing.safetensors(ids=("I64", np.arange(4)), weight=("F16", MATRIX.astype("<f2"))),
        NUMBERED,
    ),
    "safetensors bfloat16": (
        "vectors",
        writing.safetensors(weight=("BF16", _FLOATS.view("<u2")[:, 1::2])),
        NUMBERED,
    ),
    "binary word2vec": ("vectors", writing.binary_word2vec(IDS, VECTORS), items(IDS, VECTORS)),
    "binary word2vec without line ends": (
        "vectors",
        writing.binary_word2vec("àbcd", VECTORS, b""),
        items("àbcd", VECTORS),
    ),
    "hdf5": (
        "vectors",
        writing.hdf5(train=VECTORS, test=MATRIX[:2], title=TITLES),
        items(range(4), VECTORS, TITLES),
    ),
    "xlsx": ("vectors", writing.xlsx(Notes=[], Films=WIDE), FILMS),
    "zip": ("vectors", writing.zipped(_PARTS), FILMS),
    "tar": ("vectors", writing.tarred(_PARTS), FILMS),
    "zstd": ("vectors", writing.zstd(csv(WIDE).encode()), FILMS),
}

SAVINGS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n  \n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}
