"""The exact join: AllPairs with a bitmap filter."""
