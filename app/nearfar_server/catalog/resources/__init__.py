"""The kinds of resource: indexes, set collections, filters, embedders and aliases."""
