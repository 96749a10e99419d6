"""What runs on a worker."""

import pickle
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import nearfar
from nearfar_engine import warm_up
from nearfar_engine.arrays import Array, Mask, aligned
from nearfar_engine.searching import SegmentView


class Parcel:
    """A value that Dask takes as one opaque thing, and whose arrays arrive on cache lines."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        buffers: list[pickle.PickleBuffer] = []
        outline = pickle.dumps(self.value, 5, buffer_callback=buffers.append)
        return _unpacked, (outline, [np.frombuffer(one.raw(), np.uint8) for one in buffers])

    def __sizeof__(self) -> int:
        outline, buffers = self.__reduce__()[1]
        return len(outline) + sum(map(len, buffers))


def _unpacked(outline: bytes, buffers: list[Array]) -> Parcel:
    # One at a time, so that each may be freed before the next is copied.
    copies = [aligned(buffers.pop(0)) for _ in range(len(buffers))]
    return Parcel(pickle.loads(outline, buffers=copies))


def prepare(wanted: str) -> str:
    """This worker's version of nearfar. If it is the one wanted, its kernels are ready."""
    if nearfar.__version__ == wanted:
        warm_up()
    return nearfar.__version__


def run(work: Parcel, *arguments: Parcel) -> Parcel:
    return Parcel(work.value(*(one.value for one in arguments)))


def visit(
    work: Callable[[Sequence[SegmentView]], Any],
    masks: list[tuple[Array | None, int, Array | None]],
    *segments: Any,
) -> Any:
    """`masks` has each segment's packed mask, its offset and its boosts."""
    return work(
        [
            SegmentView(one, _unpacked_mask(bits, len(one)), offset, boosts)
            for one, (bits, offset, boosts) in zip(segments, masks, strict=True)
        ]
    )


def packed_mask(mask: Mask) -> Array:
    """As bits; or as the rows that are out, where those are few."""
    is_sparse = 32 * (len(mask) - np.count_nonzero(mask)) < len(mask)
    return np.flatnonzero(~mask).astype(np.int32) if is_sparse else np.packbits(mask)


def _unpacked_mask(packed: Array | None, count: int) -> Mask | None:
    if packed is None or packed.dtype == np.uint8:
        return None if packed is None else np.unpackbits(packed, count=count).view(np.bool_)
    mask = np.ones(count, np.bool_)
    mask[packed] = False
    return mask
