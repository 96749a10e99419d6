"""Joins of vectors: by a batch search from each row, or by comparing each pair once."""
