import io
import zipfile

import numpy as np
import pytest

from nearfar_server.storage import bundles

ARRAYS = {
    "matrix": np.arange(12, dtype=np.float32).reshape(3, 4),
    "by_column": np.asfortranarray(np.arange(6).reshape(2, 3)),
    "empty": np.zeros((0, 5), np.int8),
    "number": np.asarray(2.5),
    "records": np.array([(1, 0.5), (2, 1.5)], [("first", "i4"), ("step", "f4")]),
}


def described(arrays):
    return {name: (array.dtype, array.shape, array.tolist()) for name, array in arrays.items()}


@pytest.mark.parametrize("size", [1, 300_000])
def test_arrays_come_back_as_numpy_itself_reads_them(tmp_path, size):
    arrays = ARRAYS | {"bytes": np.ones(size, np.uint8)}
    bundle = bundles.write(arrays, tmp_path)
    assert (bundle.file is None) == (size == 1)
    with np.load(tmp_path / bundle.file if bundle.file else io.BytesIO(bundle.data)) as plain:
        assert described(plain) == described(arrays)
    for found in (bundles.read(bundle, tmp_path), bundles.mapped(bundle, tmp_path).arrays):
        assert described(found) == described(arrays)
        assert all(array.flags.writeable and array.flags.aligned for array in found.values())


def test_no_damaged_byte_changes_an_array_or_asks_for_much_memory(tmp_path):
    bundle, refused = bundles.write(ARRAYS, tmp_path), 0
    for at, byte in enumerate(bundle.data):
        data = bundle.data[:at] + bytes([byte ^ 0x41]) + bundle.data[at + 1 :]
        try:
            found = bundles.read(bundle._replace(data=data), tmp_path)
        except MemoryError:
            raise
        except Exception:
            refused += 1
        else:
            assert described(found) == described(ARRAYS)
    assert refused > len(bundle.data) / 2


def test_an_array_of_objects_is_never_read(tmp_path):
    np.savez(buffer := io.BytesIO(), objects=np.array([None, "text"]))
    with zipfile.ZipFile(buffer) as archive:
        bundle = bundles.Bundle(bundles._checksum(archive), buffer.getvalue(), None)
    with pytest.raises(ValueError, match="OBJECT"):
        bundles.read(bundle, tmp_path)
