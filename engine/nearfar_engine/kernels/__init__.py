"""Primitives that the algorithms share: compilation, SIMD lanes, heaps and threads."""

from nearfar_engine.kernels.jit import cache_folder

__all__ = ["cache_folder"]
