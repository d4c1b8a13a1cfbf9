"""The checkpoint file: named arrays, a checksummed index, and a version.

docs/state-format.md gives the layout byte by byte.
"""

from __future__ import annotations

import mmap
import os
import struct
import zlib
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from io import FileIO
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from connectors.errors import InputError
from streamd.compute.serialization import Pieces, StateArrays

MAGIC = b"STREAMD\n"
VERSION = 3  # all versions lay the file out alike; an earlier reader would misread the arrays

_HEADER = struct.Struct("<8sI")
_TRAILER = struct.Struct("<QI8s")  # the index's length and CRC-32, and the magic again
_ALIGNMENT = 64
_READERS = 4
_CHUNK_BYTES = 8 << 20
_MAPPED_BYTES = 16 << 20  # longer arrays are mapped, so that loading needs no second copy


class DamagedError(Exception):
    """The file is not what was written."""


class _Entry(msgspec.Struct, frozen=True):
    name: str
    dtype: str
    offset: int
    size: int  # in bytes
    crc32: int


def write_checkpoint(path: Path, arrays: Iterable[tuple[str, NDArray[Any] | Pieces]]) -> None:
    """Write and sync `path`. Each array goes from its own memory straight to the file."""
    with FileIO(path, "w") as file:
        _write(file, _HEADER.pack(MAGIC, VERSION))
        entries = [_write_array(file, name, array) for name, array in arrays]
        index = msgspec.json.encode(entries)
        _write(file, index + _TRAILER.pack(len(index), zlib.crc32(index), MAGIC))
        os.fsync(file.fileno())


def read_checkpoint(path: Path, only: str | None = None) -> StateArrays:
    """Every array, or one, checked. Raises `DamagedError`; `InputError` for another version."""
    with FileIO(path) as file:
        entries = [entry for entry in _read_index(file, path) if only in (None, entry.name)]
        with ThreadPoolExecutor(_READERS) as readers:
            arrays = list(readers.map(lambda entry: _read_array(file, entry), entries))
    return {entry.name: array for entry, array in zip(entries, arrays, strict=True)}


def _write(file: FileIO, data: bytes | memoryview) -> None:
    while len(data):
        data = data[os.write(file.fileno(), data[:_CHUNK_BYTES]) :]


def _write_array(file: FileIO, name: str, array: NDArray[Any] | Pieces) -> _Entry:
    _write(file, bytes(-file.tell() % _ALIGNMENT))
    offset, crc32 = file.tell(), 0
    for piece in array.make() if isinstance(array, Pieces) else [array]:
        if piece.ndim != 1 or piece.dtype.kind not in "biuf":
            raise TypeError(f"{name} is not a one-dimensional array of plain numbers")
        dtype = piece.dtype.newbyteorder("<")
        data = np.ascontiguousarray(piece, dtype).view(np.uint8).data
        crc32 = zlib.crc32(data, crc32)
        _write(file, data)
    return _Entry(name, dtype.str, offset, file.tell() - offset, crc32)


def _read_index(file: FileIO, path: Path) -> list[_Entry]:
    index_end = os.fstat(file.fileno()).st_size - _TRAILER.size
    header = file.read(_HEADER.size)
    if len(header) < _HEADER.size or not header.startswith(MAGIC):
        raise DamagedError("it does not begin as a checkpoint does")
    _, version = _HEADER.unpack(header)
    if not 1 <= version <= VERSION:
        raise InputError(
            f"{path} has format version {version}, and this streamd reads up to version {VERSION};"
            " run the release that wrote it, or a later one. Nothing was changed."
        )
    trailer = os.pread(file.fileno(), _TRAILER.size, max(index_end, 0))
    if index_end < _HEADER.size or not trailer.endswith(MAGIC):
        raise DamagedError("it is cut short")
    length, crc32, _ = _TRAILER.unpack(trailer)
    if length > index_end or _checksum(file, index_end - length, length) != crc32:
        raise DamagedError("its index fails its checksum")
    index = os.pread(file.fileno(), length, index_end - length)
    try:
        return msgspec.json.decode(index, type=list[_Entry])
    except msgspec.DecodeError as error:
        raise DamagedError("its index cannot be read") from error


def _checksum(file: FileIO, offset: int, size: int) -> int:
    crc32, end = 0, offset + size
    for start in range(offset, end, _CHUNK_BYTES):
        crc32 = zlib.crc32(os.pread(file.fileno(), min(_CHUNK_BYTES, end - start), start), crc32)
    return crc32


def _read_array(file: FileIO, entry: _Entry) -> NDArray[Any]:
    if _checksum(file, entry.offset, entry.size) != entry.crc32:
        raise DamagedError(f'its array "{entry.name}" fails its checksum')
    if entry.size < _MAPPED_BYTES:
        data = os.pread(file.fileno(), entry.size, entry.offset)
        return np.frombuffer(data, entry.dtype).copy()
    lead = entry.offset % mmap.ALLOCATIONGRANULARITY
    pages = mmap.mmap(
        file.fileno(), lead + entry.size, access=mmap.ACCESS_COPY, offset=entry.offset - lead
    )
    return np.frombuffer(pages, entry.dtype, offset=lead)
