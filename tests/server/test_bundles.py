import io
import tracemalloc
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
PLAIN = {name: array for name, array in ARRAYS.items() if name != "records"}


def described(arrays):
    return {name: (array.dtype, array.shape, array.tolist()) for name, array in arrays.items()}


@pytest.mark.parametrize("size", [1, 300_000])
def test_arrays_come_back_as_numpy_itself_reads_them(tmp_path, size):
    arrays = ARRAYS | {"bytes": np.ones(size, np.uint8)}
    bundle = bundles.write(arrays, tmp_path)
    assert (bundle.file is None) == (size == 1)
    with np.load(tmp_path / bundle.file if bundle.file else io.BytesIO(bundle.data)) as plain:
        assert described(plain) == described(arrays)
    for found in (bundles.read(bundle, tmp_path), bundles.mapped(bundle, tmp_path).checked()):
        assert described(found) == described(arrays)
        assert all(array.flags.writeable and array.flags.aligned for array in found.values())


@pytest.mark.parametrize("arrays", [ARRAYS, PLAIN], ids=["archive", "packed"])
def test_no_damaged_byte_changes_an_array(tmp_path, arrays):
    bundle, refused = bundles.write(arrays, tmp_path), 0
    assert described(bundles.read(bundle, tmp_path)) == described(arrays)
    for at, byte in enumerate(bundle.data):
        data = bundle.data[:at] + bytes([byte ^ 0x41]) + bundle.data[at + 1 :]
        try:
            found = bundles.read(bundle._replace(data=data), tmp_path)
        except Exception:
            refused += 1
        else:
            assert described(found) == described(arrays)
    assert refused > len(bundle.data) / 2


def test_a_mapped_file_is_checked_on_request(tmp_path):
    bundle = bundles.write({"bytes": np.ones(300_000, np.uint8)}, tmp_path)
    with (tmp_path / bundle.file).open("r+b") as file:
        file.seek(299_000)
        file.write(b"\2")
    with pytest.raises(ValueError, match=r"bytes\.npy does not match"):
        bundles.mapped(bundle, tmp_path).checked()


def test_a_size_beyond_the_archive_is_refused_before_memory_is_taken(tmp_path):
    bundle = bundles.write({"records": ARRAYS["records"]}, tmp_path)
    size_at = bundle.data.rindex(b"PK\1\2") + 24
    data = bundle.data[:size_at] + (1 << 30).to_bytes(4, "little") + bundle.data[size_at + 4 :]
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"records\.npy is cut short"):
            bundles.read(bundle._replace(data=data), tmp_path)
        assert tracemalloc.get_traced_memory()[1] < 1 << 28
    finally:
        tracemalloc.stop()


def test_an_array_of_objects_is_never_read(tmp_path):
    np.savez(buffer := io.BytesIO(), objects=np.array([None, "text"]))
    with zipfile.ZipFile(buffer) as archive:
        bundle = bundles.Bundle(bundles._checksum(archive), buffer.getvalue(), None)
    with pytest.raises(ValueError, match="OBJECT"):
        bundles.read(bundle, tmp_path)
