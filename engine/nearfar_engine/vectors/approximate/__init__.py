"""The search for a `recall` below 1."""
