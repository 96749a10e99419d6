"""The IVF partition of a segment: its transform, its PCA rotation and its k-means cells."""
