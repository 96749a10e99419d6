"""Approximate furthest neighbours.

Chapter 2 of Sivertsen, "Similarity Problems in High Dimensions".
"""
