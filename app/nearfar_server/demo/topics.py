"""Vectors and hashes for texts."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from nearfar_engine.arrays import Floats

_LEAST_TEXTS = 3
_WORD = re.compile(r"[a-z]{3,}")


def topic_vectors(texts: Sequence[str], dim: int) -> Floats:
    """Each text's TF-IDF weights along the `dim` strongest directions. Some rows may be zero."""
    counts = [Counter(_WORD.findall(text.lower())) for text in texts]
    spread = Counter(word for count in counts for word in count)
    words = [word for word, number in spread.items() if _LEAST_TEXTS <= number <= len(texts) / 5]
    columns = {word: column for column, word in enumerate(words)}
    weights = np.zeros((len(texts), len(words)), np.float32)
    for row, count in enumerate(counts):
        for word in count.keys() & columns.keys():
            weights[row, columns[word]] = count[word] ** 0.5
    weights *= np.log(len(texts) / np.array([spread[word] for word in words], np.float32))
    weights /= np.linalg.norm(weights, axis=1, keepdims=True).clip(min=1e-9)

    directions = np.random.default_rng(0).standard_normal((len(words), dim), np.float32)
    for _ in range(3):
        directions = np.linalg.qr(weights.T @ (weights @ directions))[0]
    vectors: Floats = weights @ directions
    return vectors


def sim_hash(text: str, bits: int) -> str:
    """Each bit is the majority vote of the words' own hashes, so similar texts differ in few."""
    digests = (hashlib.shake_128(word.encode()).digest(bits // 8) for word in set(text.split()))
    votes = np.unpackbits([np.frombuffer(digest, np.uint8) for digest in digests], axis=1)
    return np.packbits(votes.mean(axis=0) > 0.5).tobytes().hex()
