"""The ids of records. A transaction's 64 hex digits are kept as a marker and 32 bytes."""

import re

import numpy as np

from streamd.compute.kernels import Array, lean_kernel, load_word, step
from streamd.graph.text import LENGTH_BITS, LENGTH_MASK, same_text, store_text

_DIGITS = 64
_PACKED = 0xFF  # no UTF-8 holds this byte


@step
def _is_hash(text: Array, start: int, stop: int) -> bool:
    digits = 0
    for at in range(start, min(stop, start + _DIGITS)):
        digits += (text[at] >= 48) & (text[at] <= 57) | (text[at] >= 97) & (text[at] <= 102)
    return digits == stop - start == _DIGITS


@step
def _digit(character: int) -> int:
    return (character & 15) + 9 * (character >> 6)


@step
def store_id(text: Array, start: int, stop: int, into: Array, at: int) -> int:
    """Copy an id to `into[at:]` and return its span there."""
    if not _is_hash(text, start, stop):
        return store_text(text, start, stop, into, at)
    into[at] = _PACKED
    for byte in range(_DIGITS // 2):
        into[at + 1 + byte] = _digit(text[start + 2 * byte]) << 4 | _digit(
            text[start + 2 * byte + 1]
        )
    return (at << LENGTH_BITS) | (1 + _DIGITS // 2)


@step
def id_length(text: Array, span: int) -> int:
    """The length in bytes of the id at a span, as the input gave it."""
    length = span & LENGTH_MASK
    return _DIGITS if length and text[span >> LENGTH_BITS] == _PACKED else length


@step
def id_starts_with(text: Array, span: int, prefix: Array) -> bool:
    """Whether the id at a span, as the input gave it, starts with these bytes."""
    start, length = span >> LENGTH_BITS, span & LENGTH_MASK
    if length == 0 or text[start] != _PACKED:
        return length >= len(prefix) and same_text(text, start, prefix, 0, len(prefix))
    for at in range(min(len(prefix), _DIGITS)):
        digit = (text[start + 1 + (at >> 1)] >> (0 if at & 1 else 4)) & 15
        if prefix[at] != digit + (48 if digit < 10 else 87):
            return False
    return len(prefix) <= _DIGITS


def may_start_with(spans: Array, text: Array, prefix: bytes) -> Array:
    """For each span, whether the first eight stored bytes of its id fit a prefix: (n,) bool.

    It reads one word of each id, so it is several times as fast as `id_starts_with`.
    """
    plain, digits = prefix[:8], prefix[:14].decode(errors="replace")
    forms = [(plain, b"\xff" * len(plain))] * 2
    if re.fullmatch("[0-9a-f]+", digits):
        packed = (f"{_PACKED:x}{digits}", "f" * (2 + len(digits)))
        head, mask = (bytes.fromhex(each.ljust(16, "0")) for each in packed)
        forms[1] = head, mask
    words = np.array([[int.from_bytes(it, "little") for it in form] for form in forms], np.uint64)
    fits = np.empty(len(spans), np.bool_)
    _compare_heads(spans, text, words, fits)
    return fits


@lean_kernel
def _compare_heads(spans: Array, text: Array, words: Array, fits: Array) -> None:
    """`words` is (2, 2): a head and its mask, for an id as text and for a packed one."""
    plain, plain_mask, packed, packed_mask = words[0, 0], words[0, 1], words[1, 0], words[1, 1]
    for at in range(len(spans)):
        start = spans[at] >> LENGTH_BITS
        if start + 8 > len(text):
            fits[at] = True
        else:
            word = load_word(text, start)
            fits[at] = (word & plain_mask == plain) | (word & packed_mask == packed)


def read_ids(spans: Array, text: Array) -> list[str]:
    """The id at each span, as the input gave it."""
    view = text.data
    stored = (
        view[(at := span >> LENGTH_BITS) : at + (span & LENGTH_MASK)] for span in spans.tolist()
    )
    return [id[1:].hex() if id and id[0] == _PACKED else str(id, "utf-8") for id in stored]
