"""Primitives that the algorithms share: compilation, SIMD lanes, heaps and threads."""
