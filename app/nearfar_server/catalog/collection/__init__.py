"""What indexes, set collections and filters share: parts, ids, building and merging."""
