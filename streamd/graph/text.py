"""Strings in one array of bytes. A span is a string's start and length, packed in an int64."""

from collections.abc import Iterable
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

from connectors.arrays import string_buffers, string_column
from streamd.compute.kernels import Array, lean_kernel, load_word, prefetch, step
from streamd.compute.randomness import mix
from streamd.graph.memory import Outgoing, pieces, zeros

LENGTH_BITS = 24
LENGTH_MASK = (1 << LENGTH_BITS) - 1
_STRETCHES, _LEAST_STRETCH = 16, 1 << 22  # in which a text is packed; bytes


@step
def hash_text(text: Array, start: int, stop: int) -> Any:
    """Checkpoints store these hashes, so this function is part of their format."""
    value = np.uint64(stop - start)
    while stop - start >= 8:
        value = with_word(value, load_word(text, start))
        start += 8
    tail = np.uint64(0)
    for at in range(start, stop):
        tail = (tail << np.uint64(8)) | np.uint64(text[at])
    return hash_of_words(value, tail)


@step
def with_word(value: Any, word: Any) -> Any:
    """What `hash_text` holds after eight more bytes."""
    value = (value ^ word) * np.uint64(0x9E3779B97F4A7C15)
    return value ^ (value >> np.uint64(29))


@step
def hash_of_words(value: Any, tail: Any) -> Any:
    """The end of `hash_text`. `tail` holds the bytes after the last word, the first highest."""
    return mix(mix(value) ^ tail)


@step
def same_text(left: Array, left_start: int, right: Array, right_start: int, length: int) -> bool:
    at = 0
    while at + 8 <= length:
        if load_word(left, left_start + at) != load_word(right, right_start + at):
            return False
        at += 8
    while at < length and left[left_start + at] == right[right_start + at]:
        at += 1
    return at == length


@step
def store_text(text: Array, start: int, stop: int, into: Array, at: int) -> int:
    """Copy a string to `into[at:]` and return its span there."""
    for offset in range(stop - start):
        # Unsigned indices spare the wrap-around test, so that the loop is vectorised.
        into[np.uint64(at + offset)] = text[np.uint64(start + offset)]
    return (at << LENGTH_BITS) | (stop - start)


@lean_kernel
def _hash_column(offsets: Array, text: Array, hashes: Array) -> None:
    for row in range(len(hashes)):
        hashes[row] = hash_text(text, offsets[row], offsets[row + 1])


def hashes_of(offsets: Array, text: Array) -> Array:
    """`hash_text` of each string of a column: (n,) uint64."""
    hashes = np.empty(len(offsets) - 1, np.uint64)
    _hash_column(offsets, text, hashes)
    return hashes


@lean_kernel
def _gather(spans: Array, text: Array, offsets: Array, into: Array) -> None:
    for row in range(len(spans)):
        prefetch(text, spans[min(row + 8, len(spans) - 1)] >> LENGTH_BITS)
        start = spans[row] >> LENGTH_BITS
        store_text(text, start, start + (spans[row] & LENGTH_MASK), into, offsets[row])


def gather(spans: Array, text: Array) -> tuple[Array, Array]:
    """The strings laid end to end: offsets and text."""
    offsets = np.zeros(len(spans) + 1, np.int64)
    np.cumsum(spans & LENGTH_MASK, out=offsets[1:])
    packed = zeros(offsets[-1], np.uint8)
    _gather(spans, text, offsets, packed)
    return offsets, packed


def packed_down(spans: Array, old: Outgoing, capacity: int) -> tuple[Array, int]:
    """A new text that holds only these strings, and its bytes in use. `spans` then lead into it.

    The old text is copied a stretch at a time and then given up, so that it is never held twice.
    """
    packed, end = zeros(capacity, np.uint8), 0
    size = max((int(spans.max(initial=0)) >> LENGTH_BITS) // _STRETCHES + 1, _LEAST_STRETCH)
    stretch_of = np.empty(len(spans), np.int8)
    for part in pieces(len(spans)):
        stretch_of[part] = np.where(spans[part] == 0, -1, (spans[part] >> LENGTH_BITS) // size)
    for stretch in range(stretch_of.max(initial=0) + 1):
        old.give_up(stretch * size)
        for part in pieces(len(spans)):
            rows = part.start + np.flatnonzero(stretch_of[part] == stretch)
            offsets = np.append(end, end + np.cumsum(spans[rows] & LENGTH_MASK))
            _gather(spans[rows], old.array, offsets, packed)
            spans[rows], end = spans_of(offsets), int(offsets[-1])
    return packed, end


def total_length(spans: Array) -> int:
    """The bytes of all the strings."""
    return sum(int((spans[part] & LENGTH_MASK).sum()) for part in pieces(len(spans)))


def spans_of(offsets: Array) -> Array:
    """The (n,) spans of a column's (n + 1,) offsets."""
    return (offsets[:-1] << LENGTH_BITS) | np.diff(offsets)


def encoded(values: Iterable[str]) -> tuple[Array, Array]:
    """Read-only offsets and text. For a few strings this is far quicker than an Arrow column."""
    if isinstance(values, pa.LargeStringArray):
        return string_buffers(values)
    parts = [value.encode(errors="surrogatepass") for value in values]
    offsets = np.array([0, *accumulate(map(len, parts))], np.int64)
    offsets.flags.writeable = False
    return offsets, np.frombuffer(b"".join(parts), np.uint8)


def as_column(spans: Array, text: Array) -> pa.LargeStringArray:
    """A copy of the strings at the spans, as an Arrow column."""
    return string_column(*gather(spans, text))


def as_list(spans: Array, text: Array) -> list[str]:
    """The strings at the spans."""
    view = text.data
    return [
        str(view[(start := span >> LENGTH_BITS) : start + (span & LENGTH_MASK)], "utf-8")
        for span in spans.tolist()
    ]
