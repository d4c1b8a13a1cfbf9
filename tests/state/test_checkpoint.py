import json
import struct
import tracemalloc
import zlib

import numpy as np
import pytest

from connectors.errors import InputError
from streamd.state.checkpoint import DamagedError, read_checkpoint, write_checkpoint

ARRAYS = {
    "a/floats": np.array([1.5, -np.inf, np.nan]),
    "a/every other": np.arange(10, dtype=np.int32)[::2],
    "flags": np.array([True, False]),
    "nothing": np.empty(0, np.uint64),
}


@pytest.fixture
def path(tmp_path):
    write_checkpoint(tmp_path / "checkpoint", ARRAYS.items())
    return tmp_path / "checkpoint"


def assert_intact(saved):
    assert list(saved) == list(ARRAYS)
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(saved[name], array, strict=True)


def test_arrays_come_back_with_their_types(path):
    assert_intact(read_checkpoint(path))


def test_the_documented_layout_is_enough_to_read_it(path):
    data = path.read_bytes()
    assert data[:12] == b"STREAMD\n\x03\0\0\0"
    length, crc32, magic = struct.unpack("<QI8s", data[-20:])
    index = data[-20 - length : -20]
    assert (zlib.crc32(index), magic) == (crc32, b"STREAMD\n")
    saved = {}
    for entry in json.loads(index):
        content = data[entry["offset"] :][: entry["size"]]
        assert (entry["offset"] % 64, zlib.crc32(content)) == (0, entry["crc32"])
        saved[entry["name"]] = np.frombuffer(content, entry["dtype"])
    assert_intact(saved)


def test_a_file_cut_anywhere_is_damaged(path):
    data = path.read_bytes()
    for length in range(len(data)):
        path.write_bytes(data[:length])
        with pytest.raises(DamagedError):
            read_checkpoint(path)


def test_no_flipped_bit_changes_what_is_read(path):
    data, noticed = path.read_bytes(), 0
    for at in range(len(data)):
        path.write_bytes(data[:at] + bytes([data[at] ^ 16]) + data[at + 1 :])
        try:
            assert_intact(read_checkpoint(path))  # only padding goes unnoticed
        except (DamagedError, InputError):
            noticed += 1
    assert noticed > len(data) - 64 * len(ARRAYS)


def test_an_unknown_version_is_refused_by_number(path):
    path.write_bytes(b"STREAMD\n\x07\0\0\0" + path.read_bytes()[12:])
    with pytest.raises(InputError, match="version 7, and this streamd reads up to version 3"):
        read_checkpoint(path)


def test_objects_are_never_stored(tmp_path):
    with pytest.raises(TypeError, match="plain numbers"):
        write_checkpoint(tmp_path / "checkpoint", [("names", np.array([{}], object))])


def test_a_large_array_is_copied_neither_to_save_nor_to_load_it(tmp_path):
    array, path = np.arange(8_000_000), tmp_path / "checkpoint"
    tracemalloc.start()
    write_checkpoint(path, [("small", array[:3]), ("large", array)])
    loaded = read_checkpoint(path)["large"]
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < array.nbytes / 4
    np.testing.assert_array_equal(loaded, array)
    loaded[0] = 5
    assert read_checkpoint(path)["large"][0] == 0
