"""Copying many pieces of one text into another."""

from nearfar_engine.arrays import Bytes, Longs
from nearfar_engine.kernels.jit import bare_kernel


@bare_kernel
def copy_spans(source: Bytes, starts: Longs, ends: Longs, target: Bytes, positions: Longs) -> None:
    """Copy each `source[starts[i]:ends[i]]` to `target`, from `positions[i]` on."""
    for span in range(len(starts)):
        piece, room = source[starts[span] : ends[span]], target[positions[span] :]
        for at in range(len(piece)):
            room[at] = piece[at]
