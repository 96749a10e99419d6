"""What every search shares: metrics, bands, top-k heaps, re-ranking and input checks."""
