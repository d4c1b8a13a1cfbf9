"""The bytes of a file in blocks, decompressed, with a look at the first ones before reading."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import select
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from connectors.formats import limits
from connectors.formats.problems import DamageError

# Fixed, so that what a reader decides from its first block never depends on a setting.
BLOCK_BYTES = 2 << 20
_QUIET_SECONDS = 0.05
_READ_AHEAD_BYTES = 128 << 10  # the most that a decompressor takes before it needs it
_MOST_HELD_BLOCKS = 128
_DAMAGE = (EOFError, OSError, lzma.LZMAError, zlib.error, zipfile.BadZipFile)


class Stream:
    """Iterating gives every block once, the `head` included."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = blocks
        self.head = next(blocks, b"")

    def __iter__(self) -> Iterator[bytes]:
        yield self.head
        yield from self._blocks

    def read_all(self, limit: int) -> bytes:
        """Every byte, unless there are more than `limit`."""
        blocks, size = [], 0
        for block in self:
            blocks.append(block)
            if (size := size + len(block)) > limit:
                raise DamageError(f"it is larger than {limit >> 20} MB, the limit for its format")
        return b"".join(blocks)


class Expansion:
    """How much one file has grown, over all of its layers and members."""

    def __init__(self) -> None:
        self.packed_bytes = 0  # of the file itself, that a decompressor has taken
        self._unpacked_bytes = 0

    def check(self, size: int) -> None:
        """Raise `DamageError` if so many more bytes would pass the limit."""
        most = limits.EXPANSION_GRACE_BYTES + limits.EXPANSION * self.packed_bytes
        if self._unpacked_bytes + size > most:
            raise DamageError(
                f"it expands more than {limits.EXPANSION} times; if that is right, unpack it first"
            )

    def add(self, size: int) -> None:
        """Check and count so many unpacked bytes."""
        self.check(size)
        self._unpacked_bytes += size

    @property
    def is_near_limit(self) -> bool:
        """Whether the file may be over the ratio already, and passes only for being small."""
        return self._unpacked_bytes > limits.EXPANSION * (self.packed_bytes - _READ_AHEAD_BYTES)


def blocks_of(read: Callable[[int], bytes], expansion: Expansion) -> Iterator[bytes]:
    """Full blocks from a decompressor. On damage it first yields what it could read.

    Near the limit of expansion it holds blocks back. Unpacking is far quicker than parsing, so a
    file that is going to be refused is refused at once.
    """
    held: list[bytes] = []
    size, damage = BLOCK_BYTES, None
    while size == BLOCK_BYTES:
        parts, size = [], 0
        try:
            while size < BLOCK_BYTES and (part := read(BLOCK_BYTES - size)):
                parts.append(part)
                size += len(part)
        except _DAMAGE as error:
            damage = DamageError(f"the compressed data is damaged or ends early ({error})")
        expansion.add(size)
        if size:
            held.append(b"".join(parts))
        if size < BLOCK_BYTES or not expansion.is_near_limit or len(held) == _MOST_HELD_BLOCKS:
            yield from held
            held.clear()
    if damage:
        raise damage


def live_blocks(descriptor: int, stopped: Callable[[], bool]) -> Iterator[bytes]:
    """What has arrived on a pipe, whenever it falls quiet with a record complete."""
    block = bytearray()
    while not stopped():
        ready = select.select([descriptor], [], [], _QUIET_SECONDS)[0]
        if ready:
            if not (part := os.read(descriptor, BLOCK_BYTES - len(block))):
                break
            block += part
        if len(block) == BLOCK_BYTES or (not ready and (b"\n" in block or block[-1:] == b"}")):
            yield bytes(block)
            block.clear()
    if block:
        yield bytes(block)


def _zstd(file: Any) -> Callable[[int], bytes]:
    import pyarrow as pa

    stream = pa.CompressedInputStream(pa.PythonFile(file, mode="r"), "zstd")
    return lambda size: stream.read(min(size, 1 << 16))  # a failed read loses all that it had


_CODECS: dict[bytes, Callable[[Any], Callable[[int], bytes]]] = {
    b"\x1f\x8b\x08": lambda file: gzip.GzipFile(fileobj=io.BufferedReader(file)).read1,
    b"\xfd7zXZ\x00": lambda file: lzma.LZMAFile(file).read1,  # noqa: SIM115
    b"\x28\xb5\x2f\xfd": _zstd,
    **{b"BZh%d1AY&SY" % level: lambda file: bz2.BZ2File(file).read1 for level in range(1, 10)},
}


def decompressed(file: StreamFile, expansion: Expansion) -> Stream | None:
    """None if the file is not compressed."""
    reader = next((_CODECS[magic] for magic in _CODECS if file.head.startswith(magic)), None)
    return Stream(blocks_of(reader(file), expansion)) if reader else None


class StreamFile(io.RawIOBase):
    """A stream as a file that can only be read. What is read counts as packed in `expansion`."""

    def __init__(self, stream: Stream, expansion: Expansion | None) -> None:
        self.head, self._expansion = stream.head, expansion
        self._blocks, self._rest = iter(stream), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._blocks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        if self._expansion:
            self._expansion.packed_bytes += size
        return size
