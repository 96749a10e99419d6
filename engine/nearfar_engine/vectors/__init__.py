"""Furthest, nearest and annulus search over dense vectors."""
