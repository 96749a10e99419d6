"""Queries on a vector index: ids and conditions to the engine's terms, and its rows to hits."""
