"""Distance-sensitive filters over bit strings, without false negatives."""
