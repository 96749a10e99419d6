"""Fast embeddings that preserve nearest neighbours."""

from nearfar_engine.embedding.quality import MOST_POINTS, Sample

__all__ = ["MOST_POINTS", "Sample"]
