"""The headline rows with our kernels compiled for AVX2. Numba fixes its target as it is imported,
so they run in a process of their own."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import astuple, replace
from itertools import chain, islice

from threadpoolctl import threadpool_limits

from benchmarks import datasets, embedding, filters, furthest, joins
from benchmarks.harness import Row
from nearfar_engine.kernels.bytewise import INSTRUCTION_SET

TARGET = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi,+bmi2,+popcnt"}


def rows() -> Iterator[Row]:
    wordnet = datasets.wordnet()
    yield furthest.exact_single(wordnet, None)
    yield furthest.exact_single(datasets.fashion(), None)
    yield furthest.exact_batch(wordnet, None)
    yield from chain(filters.against_faiss(8, None), filters.against_faiss(31, None))
    yield from islice(embedding.run(), 3)
    yield joins.against_rensa("WordNet trigrams", datasets.trigrams(), None)


def run() -> Iterator[Row]:
    command = [sys.executable, "-m", __name__]
    with subprocess.Popen(command, env=os.environ | TARGET, stdout=subprocess.PIPE) as child:
        yield from (replace(Row(*json.loads(line)), target=None) for line in child.stdout)
    if child.returncode:
        raise RuntimeError("the rows for AVX2 could not all be measured")


if __name__ == "__main__":
    if INSTRUCTION_SET != "avx2":
        sys.exit("run this as `python -m benchmarks avx2`")
    furthest.faiss.omp_set_num_threads(1)
    with threadpool_limits(1):
        for row in rows():
            print(json.dumps(astuple(row)), flush=True)
