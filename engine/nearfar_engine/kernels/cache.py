"""Numba's cache of compiled kernels, made to survive damaged files and a full disk."""

import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Each kernel is stored with a checksum and its key, since wrong machine code could crash.

    The key names the CPU. Numba numbers its files without a lock, so two machines that save at once
    can pick the same number, and leave one's code under the other's entry in the index.
    """

    def save(self, key: Any, kernel: Any) -> None:
        content = self._dump((key, kernel))
        super().save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        if (stored := super().load(key)) is None or zlib.crc32(stored[1]) != stored[0]:
            return None
        stored_key, kernel = pickle.loads(stored[1])
        return kernel if stored_key == key else None


class KernelCache(FunctionCache):  # type: ignore[misc]
    """A kernel that cannot be loaded is compiled again. One that cannot be saved still runs."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Damaged bytes can make unpickling raise nearly anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # Saving reads the index first, which may still be damaged.
            super().save_overload(signature, compiled)
