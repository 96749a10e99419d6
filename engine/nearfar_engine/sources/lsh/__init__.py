"""Annulus queries by locality-sensitive hashing.

Chapter 3 of Sivertsen, "Similarity Problems in High Dimensions".
"""
