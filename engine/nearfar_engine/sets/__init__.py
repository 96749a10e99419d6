"""Similarity joins and search over sets, and cosine joins over vectors."""
