"""The Walsh–Hadamard transform, without its scaling, on a power of two of at least 128 values."""

from nearfar_engine.arrays import Array, Floats
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import LANES, Lanes, butterflies, load, store, to_float

GROUP = 8 * LANES
"""The values that stay in registers for seven stages."""
_BLOCK = 8192
"""The values that stay in the first-level cache for thirteen."""

Eight = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]


@helper
def _radix4(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    a, b, c, d = a + b, a - b, c + d, c - d
    return a + c, b + d, a - c, b - d


@helper
def _store_radix8(values: Floats, at: int, stride: int, x: Eight) -> None:
    low, high = _radix4(x[0], x[1], x[2], x[3]), _radix4(x[4], x[5], x[6], x[7])
    for part in range(4):
        store(values, at + part * stride, low[part] + high[part])
        store(values, at + (part + 4) * stride, low[part] - high[part])


@helper
def _load4(values: Floats, at: int, stride: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    a, b = load(values, at), load(values, at + stride)
    return a, b, load(values, at + 2 * stride), load(values, at + 3 * stride)


@helper
def _begin4(source: Floats, signs: Array, at: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    x, flips = _load4(source, at, LANES), _load4(signs, at, LANES)
    a, b = butterflies(x[0] * to_float(flips[0])), butterflies(x[1] * to_float(flips[1]))
    return a, b, butterflies(x[2] * to_float(flips[2])), butterflies(x[3] * to_float(flips[3]))


@helper
def _stages(values: Floats, start: int, size: int, stride: int) -> None:
    """All stages from `stride` up, three at a time while that many are left."""
    while stride < size:
        radix = min(size // stride, 8)
        for first in range(start, start + size, radix * stride):
            for at in range(first, first + stride, LANES):
                if radix == 8:
                    x = _load4(values, at, stride) + _load4(values, at + 4 * stride, stride)
                    _store_radix8(values, at, stride, x)
                elif radix == 4:
                    a, b, c, d = _load4(values, at, stride)
                    for part, lanes in enumerate(_radix4(a, b, c, d)):
                        store(values, at + part * stride, lanes)
                else:
                    a, b = load(values, at), load(values, at + stride)
                    store(values, at, a + b)
                    store(values, at + stride, a - b)
        stride *= radix


@helper
def flip_and_transform(source: Floats, signs: Array, values: Floats) -> None:
    """values = H·D·source, with `source` padded by zeros. It may be `values` itself."""
    size, whole = len(signs), min(len(source), len(signs)) // GROUP * GROUP
    for at in range(whole, size):
        values[at] = source[at] if at < len(source) else 0
    block = min(size, _BLOCK)
    for start in range(0, size, block):
        for at in range(start, start + block, GROUP):
            given = source if at < whole else values
            x = _begin4(given, signs, at) + _begin4(given, signs, at + GROUP // 2)
            _store_radix8(values, at, LANES, x)
        _stages(values, start, block, GROUP)
    _stages(values, 0, size, block)
