"""Fast embeddings that preserve nearest neighbours."""
