"""An embedder, which shortens vectors."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nearfar._encoding import given
from nearfar._info import EmbedderInfo, Evaluation
from nearfar._matrices import Rows, Vectors, unpacked
from nearfar._operations import Mode, Steps, operation
from nearfar._session import Handle
from nearfar._upload import chunks, send_chunks

_ROW_BYTES = 1024
"""An allowance for each row's output, which also keeps a chunk within a batch's limit."""


class Embedder(Handle[Mode]):
    """A handle on an embedder, which shortens vectors and approximately preserves their nearest
    neighbours.

    Attributes:
        name: The name or alias that the handle was made with.
    """

    _kind = "embedders"

    @operation
    def describe(self) -> Steps[EmbedderInfo]:
        """Fetch the embedder's configuration."""
        return EmbedderInfo._of((yield from self._session.call("GET", self._path)))

    @operation
    def embed(self, vectors: Vectors) -> Steps[NDArray[np.float32]]:
        """Embed dense or sparse vectors, and return a float32 matrix with `output_dim` columns."""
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
        """Measure how well nearest neighbours and distances are preserved in a sample.

        Args:
            sample: A dense matrix of typical vectors, of which up to 10,000 are used.
            sample_index: Instead of `sample`, the name of an index whose vectors serve as the
                sample.
            epsilon: The relative error allowed in a distance. By default the embedder's own, or
                else 0.1.
        """
        body = given(sample_index=sample_index, epsilon=epsilon)
        body |= {} if sample is None else Rows(sample, "sample").fields()
        reply = yield from self._post("evaluate", body)
        quantiles = {float(share): ratio for share, ratio in reply["distortion"].items()}
        return Evaluation._of(reply, distortion=quantiles)
