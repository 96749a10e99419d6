"""The fast Johnson–Lindenstrauss transform Φ = P·H·D, scaled so that E‖Φx‖² = ‖x‖².

Ailon and Chazelle's transform, as chapter 5 of Sivertsen, "Similarity Problems in High
Dimensions", uses it. D flips signs, H spreads each value over all coordinates, and P is a sparse
Gaussian matrix.

One departure: each row of P has the same number of non-zeros, and 16 adjacent rows have theirs in
adjacent columns. A row's columns are still uniform and all weights independent, but P now takes
plain SIMD loads in place of gathers.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Array, Floats, Ints, Longs, aligned, aligned_zeros
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.hadamard import GROUP, flip_and_transform
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import (
    LANES,
    Lanes,
    at_most,
    element,
    load,
    magnitude,
    splat,
    store,
)
from nearfar_engine.kernels.pool import Pool
from nearfar_engine.kernels.scratch import aligned_words
from nearfar_engine.task import Task, slices

MAX_INPUT_DIM = 1 << 22

_DENSITY, _POINTS = 1.5, 10**6
"""c′ and n in the chapter's sparsity f = c′·ln(n²d)/d."""
_SLICE_VALUES = 1 << 20
_LARGEST = float(np.finfo(np.float32).max)


class SparseRows(NamedTuple):
    """Row i has `values[offsets[i]:offsets[i + 1]]` at those `indices`. Repeats add up."""

    indices: Longs
    values: Floats
    offsets: Longs


class Fjlt(NamedTuple):
    """Make one with `Fjlt.of`. Output 16b + l is the sum over terms t of
    `weights[b, t, l] * (H·D·x)[(columns[b, t] + l) % padded dimension]`."""

    input_dim: int
    output_dim: int
    signs: Array
    columns: Ints
    weights: Floats

    @classmethod
    def of(
        cls,
        input_dim: int,
        output_dim: int,
        sparsity: float | None = None,
        seed: int = 0,
        task: Task | None = None,
    ) -> "Fjlt":
        """With one seed, a smaller `output_dim` gives the first outputs of a larger, rescaled."""
        if not 1 <= input_dim <= MAX_INPUT_DIM:
            raise InvalidInputError(f"input_dim: expected 1 to {MAX_INPUT_DIM}")
        if not 1 <= output_dim <= input_dim:
            raise InvalidInputError("output_dim: expected 1 to `input_dim`")
        if sparsity is not None and not 0 < sparsity <= 1:
            raise InvalidInputError("sparsity: expected a number above 0 and at most 1")
        size, blocks = max(1 << (input_dim - 1).bit_length(), GROUP), -(-output_dim // LANES)
        wanted = sparsity * size if sparsity else _DENSITY * math.log(_POINTS**2 * size)
        terms, rng = min(4 * math.ceil(wanted / 4), size), np.random.default_rng(seed)
        (task or Task()).reserve(68 * blocks * terms, "the matrix", "lower `sparsity`")
        signs = aligned(rng.integers(2, size=size, dtype=np.int8) * 2 - 1)
        columns = np.empty((blocks, terms), np.int32)
        weights = aligned_zeros((blocks, terms, LANES), np.float32)
        for block in range(blocks):
            columns[block] = np.sort(rng.choice(size, terms, replace=False))
            weights[block] = rng.standard_normal((terms, LANES)) / math.sqrt(terms * output_dim)
        return cls(input_dim, output_dim, signs, columns, weights)

    @property
    def sparsity(self) -> float:
        """The share of P's entries that are not zero."""
        return float(self.columns.shape[1] / len(self.signs))

    def embed(
        self,
        vectors: ArrayLike,
        pool: Pool | None = None,
        name: str = "vectors",
        check: Callable[[], None] = lambda: None,
    ) -> Floats:
        """A vector gives the same bits alone or in a batch, dense or sparse, on any CPU.

        With a `pool`, `check` is called now and then, and may raise to stop the work.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            matrix = np.require(vectors, np.float32, ["C", "W"])
        if matrix.shape[1:] != (self.input_dim,):
            raise InvalidInputError(f"{name}: expected rows of {self.input_dim} values")
        return self._run(_embed_dense, matrix, len(matrix), pool, name, check)

    def embed_sparse(
        self, rows: SparseRows, pool: Pool | None = None, check: Callable[[], None] = lambda: None
    ) -> Floats:
        """Takes memory for one dense row a thread, however many rows there are."""
        with np.errstate(over="ignore", invalid="ignore"):
            kinds = zip(rows, (np.int64, np.float32, np.int64), strict=True)
            rows = SparseRows(*(np.require(array, kind, ["C", "W"]) for array, kind in kinds))
        lengths = np.diff(rows.offsets, prepend=0, append=len(rows.values))
        if len(rows.indices) != len(rows.values) or lengths.min() < 0 or len(lengths) < 2:
            raise InvalidInputError("sparse: the offsets, indices and values do not fit together")
        if (outside := (rows.indices < 0) | (rows.indices >= self.input_dim)).any():
            row = rows.offsets.searchsorted(outside.argmax(), side="right") - 1
            raise InvalidInputError(
                f"sparse: row {row} has the index {rows.indices[outside.argmax()]}; "
                f"expected 0 to {self.input_dim - 1}"
            )
        return self._run(_embed_sparse, rows, len(rows.offsets) - 1, pool, "sparse", check)

    def _run(
        self,
        embed: Callable[..., int],
        rows: object,
        count: int,
        pool: Pool | None,
        name: str,
        check: Callable[[], None],
    ) -> Floats:
        outputs, step = (
            np.empty((count, self.output_dim), np.float32),
            _SLICE_VALUES // len(self.signs) + 1,
        )

        def embed_some(some: slice) -> int:
            check()
            return embed(self, rows, some.start, some.stop, outputs)

        if pool is None or count <= step:
            failed = embed(self, rows, 0, count, outputs)
        else:
            failures = pool.spread(embed_some, slices(count, step))
            failed = next((row for row in failures if row >= 0), -1)
        # Every input reaches every output, so checking the few outputs checks them all.
        if failed >= 0:
            raise InvalidInputError(
                f"{name}: row {failed} has a value that is not finite, or too large to embed"
            )
        return outputs


@kernel
def _embed_dense(fjlt: Fjlt, vectors: Floats, start: int, stop: int, outputs: Floats) -> int:
    values, padded = _scratch(fjlt)
    for row in range(start, stop):
        if not _embed(fjlt, vectors[row], values, padded, outputs[row]):
            return row
    return -1


@kernel
def _embed_sparse(fjlt: Fjlt, rows: SparseRows, start: int, stop: int, outputs: Floats) -> int:
    values, padded = _scratch(fjlt)
    for row in range(start, stop):
        values[:] = 0
        for at in range(rows.offsets[row], rows.offsets[row + 1]):
            values[rows.indices[at]] += rows.values[at]
        if not _embed(fjlt, values, values, padded, outputs[row]):
            return row
    return -1


@kernel
def _scratch(fjlt: Fjlt) -> tuple[Floats, Floats]:
    """Room for the transform, starting on a cache line, and for whole blocks of outputs."""
    values = aligned_words(len(fjlt.signs) + LANES).view(np.float32)
    return values, np.empty(len(fjlt.columns) * LANES, np.float32)


@kernel
def _embed(fjlt: Fjlt, source: Floats, values: Floats, padded: Floats, output: Floats) -> bool:
    """Returns whether the output is finite."""
    flip_and_transform(source, fjlt.signs, values)
    store(values, len(fjlt.signs), load(values, 0))
    (blocks, terms), finite = fjlt.columns.shape, (1 << LANES) - 1
    for block in range(blocks):
        a = b = c = d = splat(np.float32(0))
        for term in range(block * terms, (block + 1) * terms, 4):
            a, b = a + _term(fjlt, values, term), b + _term(fjlt, values, term + 1)
            c, d = c + _term(fjlt, values, term + 2), d + _term(fjlt, values, term + 3)
        sums = (a + b) + (c + d)
        finite &= at_most(magnitude(sums), _LARGEST)
        store(padded, block * LANES, sums)
    for at in range(len(output)):
        output[at] = padded[at]
    return finite == (1 << LANES) - 1


@helper
def _term(fjlt: Fjlt, values: Floats, term: int) -> Lanes:
    return load(fjlt.weights, term * LANES) * load(values, element(fjlt.columns, term))
