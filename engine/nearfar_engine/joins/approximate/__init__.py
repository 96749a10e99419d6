"""Approximate joins: MinHash, b-bit sketches, CPSJoin and the estimate of recall."""
