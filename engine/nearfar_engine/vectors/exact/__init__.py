"""The exact scan of a cell: 6-bit codes give bounds that never rule out a true hit."""
