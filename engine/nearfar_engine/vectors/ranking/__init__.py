"""Choosing the final hits among the rows that a search has found."""
