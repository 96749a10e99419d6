"""What every join method ends in: buckets of rows, a sketch filter and verification."""
