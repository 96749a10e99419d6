"""Recommendations from an index: from ids and attributes to rows and arrays, and back."""
