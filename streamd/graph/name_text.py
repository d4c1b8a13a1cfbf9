"""How a node's name is stored: as it is, or packed if it is a native SegWit address.

Such an address is "bc1", a letter for its version, and 38 or 58 letters of five bits each. Packed,
it is a marker that holds the version, and then those bits, lowest first: 25 bytes in place of 42.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from connectors.arrays import offsets_of, string_buffers, string_column
from connectors.checksums import BASE32
from connectors.errors import InputError
from streamd.compute.kernels import (
    Array,
    lean_kernel,
    load_word,
    prefetch,
    step,
    subroutine,
    widened,
)
from streamd.graph.memory import pieces, zeros
from streamd.graph.text import (
    LENGTH_BITS,
    LENGTH_MASK,
    as_list,
    gather,
    hash_of_words,
    hash_text,
    hashes_of,
    same_text,
    spans_of,
    store_text,
    with_word,
)

_PACKED = 0xF8  # plus the version; no UTF-8 holds a byte from here on
_VERSIONS = 256 - _PACKED
_PREFIX = int.from_bytes(b"bc1", "little")
_HEAD = 4  # the characters that the marker stands for
_SHORT, _LONG = 42, 62  # the lengths of the addresses that are in use
_SHORT_PACKED = 25
_NO_LETTER = 32
_LETTERS = np.frombuffer(BASE32.encode(), np.uint8).astype(np.uint64)
_CODES = np.full(256, _NO_LETTER, np.uint8)
_CODES[_LETTERS] = np.arange(len(_LETTERS))
_PAIRS = (_LETTERS[:, None] << np.uint64(8) | _LETTERS).astype(np.uint16).ravel()  # by ten bits


@step
def is_packed(text: Array, span: int) -> bool:
    return span & LENGTH_MASK > 0 and text[span >> LENGTH_BITS] >= _PACKED


@step
def name_length(text: Array, span: int) -> int:
    """In bytes, as the input gave it."""
    stored = span & LENGTH_MASK
    if is_packed(text, span):
        return _SHORT if stored == _SHORT_PACKED else _LONG
    return stored


@step
def store_name(text: Array, start: int, stop: int, into: Array, at: int) -> int:
    """Put a name at `into[at:]`, which has room for it as it is, and return its span there."""
    fits = (stop - start == _SHORT) | (stop - start == _LONG)
    if fits and load_word(text, start) & np.uint64(0xFFFFFF) == _PREFIX:
        span = _pack(text, start, stop, into, at)
        if span:
            return span
    return store_text(text, start, stop, into, at)


@step
def _pack(text: Array, start: int, stop: int, into: Array, at: int) -> int:
    """The span, or 0 if a letter is not of the alphabet. Eight letters make five bytes."""
    version, seen, end = widened(_CODES[text[start + _HEAD - 1]]), 0, at + 1
    into[at] = (_PACKED + version) & 255
    for first in range(start + _HEAD, stop, 8):
        again, codes = max(first + 8 - stop, 0), 0  # the last eight begin among those before
        for letter in range(8):
            code = widened(_CODES[text[np.uint64(first - again + letter)]])
            codes, seen = codes | code << 5 * letter, seen | code
        for byte in range(5):
            into[np.uint64(end + byte)] = (codes >> 5 * again >> 8 * byte) & 255
        end += (5 * (8 - again) + 7) >> 3
    if version >= _VERSIONS or seen >= _NO_LETTER:
        return 0
    return (at << LENGTH_BITS) | (end - at)


@step
def _word(text: Array, span: int, at: int) -> Any:
    """What `load_word` gives at this place of a packed name. Past its end that is arbitrary."""
    start, bit = span >> LENGTH_BITS, 8 + 5 * max(at - _HEAD, 0)
    byte = min(bit >> 3, (span & LENGTH_MASK) - 8)
    codes, word = load_word(text, start + byte) >> np.uint64(bit - 8 * byte), np.uint64(0)
    for pair in range(4):
        letters = np.uint64(_PAIRS[(codes >> np.uint64(10 * pair)) & np.uint64(1023)])
        word |= letters << np.uint64(16 * pair)
    if at >= _HEAD:
        return word
    head = np.uint64(_PREFIX) | _LETTERS[text[start] & (_VERSIONS - 1)] << np.uint64(24)
    return head >> np.uint64(8 * at) | word << np.uint64(8 * (_HEAD - at))


@step
def _byte(word: Any, place: int) -> Any:
    return (word >> np.uint64(8 * place)) & np.uint64(255)


@step
def hash_name(text: Array, span: int) -> Any:
    """`hash_text` of the name at a span, as the input gave it."""
    if is_packed(text, span):
        return _hash_packed(text, span)
    start = span >> LENGTH_BITS
    return hash_text(text, start, start + (span & LENGTH_MASK))


@subroutine
def _hash_packed(text: Array, span: int) -> Any:
    length = name_length(text, span)
    value, tail, last = np.uint64(length), np.uint64(0), _word(text, span, length & ~7)
    for index in range(length >> 3):
        value = with_word(value, _word(text, span, 8 * index))
    for place in range(length & 7):
        tail = (tail << np.uint64(8)) | _byte(last, place)
    return hash_of_words(value, tail)


@step
def starts_with(text: Array, span: int, other: Array, start: int, length: int) -> bool:
    """Whether the name at a span, which is at least so long, starts with these bytes of `other`."""
    if is_packed(text, span):
        return _packed_starts_with(text, span, other, start, length)
    return same_text(text, span >> LENGTH_BITS, other, start, length)


@step
def _packed_starts_with(text: Array, span: int, other: Array, start: int, length: int) -> bool:
    first, differs = _word(text, span, 0), np.uint64(0)
    if length < 8:
        for place in range(length):
            differs |= _byte(first, place) ^ np.uint64(other[start + place])
        return bool(differs == 0)
    for at in range(8, length - 8, 8):
        differs |= _word(text, span, at) ^ load_word(other, start + at)
    differs |= _word(text, span, length - 8) ^ load_word(other, start + length - 8)
    return bool(differs == 0 and first == load_word(other, start))


@subroutine
def copy_name(text: Array, span: int, into: Array, at: int) -> int:
    """Write the name at a span to `into[at:]` as the input gave it, and return its length."""
    start, length = span >> LENGTH_BITS, name_length(text, span)
    if not is_packed(text, span):
        store_text(text, start, start + length, into, at)
        return length
    for index in range((length + 7) >> 3):
        word = _word(text, span, 8 * index)
        for place in range(min(8, length - 8 * index)):
            into[np.uint64(at + 8 * index + place)] = _byte(word, place)
    return length


@lean_kernel
def _unpack(spans: Array, text: Array, offsets: Array, into: Array) -> None:
    for row in range(len(spans)):
        prefetch(text, spans[min(row + 8, len(spans) - 1)] >> LENGTH_BITS)
        offsets[row + 1] = offsets[row] + copy_name(text, spans[row], into, offsets[row])


@lean_kernel
def with_prefix(spans: Array, text: Array, prefix: Array, nodes: Array, found: Array) -> int:
    """Fill `found` with nodes that have an edge and whose name starts with `prefix`."""
    count = 0
    for node, span in enumerate(spans):
        is_long = name_length(text, span) >= len(prefix)
        if is_long and starts_with(text, span, prefix, 0, len(prefix)) and nodes[node].pairs > 0:
            if count == len(found):
                break
            found[count] = node
            count += 1
    return count


@dataclass(frozen=True, eq=False)
class NameList:
    """Names as they are stored. The text may be the live graph's, whose bytes never change."""

    spans: Array
    text: Array

    @classmethod
    def of(cls, column: pa.LargeStringArray) -> NameList:
        """The names of a column, whose text it shares."""
        offsets, text = string_buffers(column)
        if np.diff(offsets).max(initial=0) > LENGTH_MASK:
            raise InputError(f"a node's name must have at most {LENGTH_MASK} bytes")
        return cls(spans_of(offsets), text)

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, which: Array | slice) -> NameList:
        return NameList(self.spans[which], self.text)

    def __reduce__(self) -> tuple[type[NameList], tuple[Array, Array]]:
        """Another machine is sent only these names."""
        own = self.copy()
        return NameList, (own.spans, own.text)

    def copy(self) -> NameList:
        """One with a text of its own, so that the graph's is free to go."""
        offsets, text = gather(self.spans, self.text)
        return NameList(spans_of(offsets), text)

    def lengths(self) -> Array:
        """(n,) `name_length` of each."""
        stored = self.spans & LENGTH_MASK
        unpacked = np.where(stored == _SHORT_PACKED, _SHORT, _LONG)
        return np.where(self._are_packed(), unpacked, stored)

    def buffers(self) -> tuple[Array, Array]:
        """The names as the input gave them, laid end to end: offsets and text."""
        if not self._are_packed().any():
            return gather(self.spans, self.text)
        offsets = offsets_of(self.lengths())
        _unpack(self.spans, self.text, offsets, text := zeros(offsets[-1], np.uint8))
        return offsets, text

    def column(self) -> pa.LargeStringArray:
        """A copy of the names."""
        return string_column(*self.buffers())

    def hashes(self) -> Array:
        """(n,) `hash_name` of each."""
        hashes = np.empty(len(self), np.uint64)
        for part in pieces(len(self)):
            hashes[part] = hashes_of(*string_buffers(self[part].column()))
        return hashes

    def _are_packed(self) -> Array:
        are_packed = self.spans & LENGTH_MASK > 0
        are_packed[are_packed] = self.text[self.spans[are_packed] >> LENGTH_BITS] >= _PACKED
        return are_packed


def names_at(spans: Array, text: Array) -> list[str]:
    """The names at the spans. It is quick for a few."""
    try:
        return as_list(spans, text)
    except UnicodeDecodeError:  # one is packed
        offsets = np.zeros(len(spans) + 1, np.int64)
        room = np.empty(2 * int((spans & LENGTH_MASK).sum()), np.uint8)
        _unpack(spans, text, offsets, room)
        view = room.data
        return [str(view[start:stop], "utf-8") for start, stop in pairwise(offsets.tolist())]
