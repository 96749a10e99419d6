"""An embedder, which shortens vectors."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nearfar._encoding import given
from nearfar._matrices import Rows, Vectors, unpacked
from nearfar._operations import Mode, Steps, operation
from nearfar._results import EmbedderInfo, Evaluation
from nearfar._session import Handle
from nearfar._upload import chunks, send_chunks

_ROW_BYTES = 1024
"""An allowance for each row's output, which also keeps a chunk within a batch's limit."""


class Embedder(Handle[Mode]):
    _kind = "embedders"

    @operation
    def describe(self) -> Steps[EmbedderInfo]:
        return EmbedderInfo._of((yield from self._session.call("GET", self._path)))

    @operation
    def embed(self, vectors: Vectors) -> Steps[NDArray[np.float32]]:
        """Embed the rows of a dense or a SciPy sparse matrix."""
        rows = Rows(vectors)

        def send(run: slice) -> Steps[NDArray[np.float32]]:
            reply = yield from self._post("embed", rows.fields(run) | {"output": "base64"})
            return unpacked(reply["vectors"])

        runs = chunks(rows.sizes() + _ROW_BYTES)
        for run in runs:
            rows.check(run)
        return np.concatenate((yield from send_chunks(send, runs)))

    @operation
    def evaluate(
        self,
        sample: ArrayLike | None = None,
        *,
        sample_index: str | None = None,
        epsilon: float | None = None,
    ) -> Steps[Evaluation]:
        """Measure what is preserved of some vectors, or of those in an index."""
        body = given(sample_index=sample_index, epsilon=epsilon)
        body |= {} if sample is None else Rows(sample, "sample").fields()
        reply = yield from self._post("evaluate", body)
        quantiles = {float(share): ratio for share, ratio in reply["distortion"].items()}
        return Evaluation._of(reply, distortion=quantiles)
