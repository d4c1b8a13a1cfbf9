"""How a record's id, and its transaction's, are stored as one string.

An id of 64 hex digits is a marker and 32 bytes. The transaction usually follows from the id, by
`connectors.events.transaction_in`. Where it does not, it stands behind the id and a second marker.
"""

from typing import Any

import numpy as np

from connectors.events import HASH_DIGITS, transaction_in
from streamd.compute.kernels import Array, lean_kernel, step
from streamd.graph.text import LENGTH_BITS, LENGTH_MASK, hash_text, same_text, store_text

_PACKED, _TRANSACTION_FOLLOWS = 0xFF, 0xFE  # no UTF-8 holds these bytes
_MARKER = bytes([_TRANSACTION_FOLLOWS])
_COLON, _NUMBER_SIGN = b":#"


@step
def _is_hash(text: Array, start: int, stop: int) -> bool:
    digits = 0
    for at in range(start, min(stop, start + HASH_DIGITS)):
        digits += (text[at] >= 48) & (text[at] <= 57) | (text[at] >= 97) & (text[at] <= 102)
    return digits == stop - start == HASH_DIGITS


@step
def _digit(character: int) -> int:
    return (character & 15) + 9 * (character >> 6)


@step
def store_id(text: Array, start: int, stop: int, into: Array, at: int) -> int:
    """Copy an id to `into[at:]` and return its span there."""
    if not _is_hash(text, start, stop):
        return store_text(text, start, stop, into, at)
    into[at] = _PACKED
    for byte in range(HASH_DIGITS // 2):
        into[at + 1 + byte] = _digit(text[start + 2 * byte]) << 4 | _digit(
            text[start + 2 * byte + 1]
        )
    return (at << LENGTH_BITS) | (1 + HASH_DIGITS // 2)


@step
def append_transaction(text: Array, start: int, stop: int, into: Array, span: int) -> int:
    """Put a transaction's id behind the plain id at `span` of `into`, and return the whole span."""
    end = (span >> LENGTH_BITS) + (span & LENGTH_MASK)
    into[end] = _TRANSACTION_FOLLOWS
    store_text(text, start, stop, into, end + 1)
    return span + 1 + stop - start


@step
def _number(text: Array, start: int, stop: int) -> Any:
    """What `Log.transaction` holds for the transaction with this id; 0 if that is empty."""
    return np.int64(hash_text(text, start, stop) >> np.uint64(1)) | 1 if stop > start else 0


@step
def number_from_id(text: Array, start: int, stop: int) -> Any:
    """The number of the transaction that `transaction_in` finds in an id."""
    end, characters = start if stop - start > HASH_DIGITS else stop, 0
    while end < stop and text[end] != _COLON and text[end] != _NUMBER_SIGN:
        characters += text[end] & 0xC0 != 0x80  # the later bytes of a character start with 10
        end += 1
    return _number(text, start, end if characters >= HASH_DIGITS else stop)


@lean_kernel
def number_transactions(offsets: Array, text: Array, numbers: Array) -> None:
    """Fill the (n,) int64 `numbers` for a column of transactions' ids."""
    for at in range(len(numbers)):
        numbers[at] = _number(text, offsets[at], offsets[at + 1])


@lean_kernel
def number_stored(spans: Array, text: Array, digits: Array, numbers: Array) -> None:
    """Fill `numbers` with the transaction of each stored id. `digits` has room for one hash."""
    for at in range(len(spans)):
        start, length = spans[at] >> LENGTH_BITS, spans[at] & LENGTH_MASK
        own = _id_length(text, spans[at])
        if length > 0 and text[start] == _PACKED:
            for index in range(HASH_DIGITS):
                digits[index] = _unpacked(text, start, index)
            numbers[at] = _number(digits, 0, HASH_DIGITS)
        elif own < length:
            numbers[at] = _number(text, start + own + 1, start + length)
        else:
            numbers[at] = number_from_id(text, start, start + length)


@step
def _unpacked(text: Array, start: int, index: int) -> int:
    """The character at `index` of the packed id at `start`."""
    digit = (text[start + 1 + (index >> 1)] >> (0 if index & 1 else 4)) & 15
    return digit + (48 if digit < 10 else 87)


@step
def _id_length(text: Array, span: int) -> int:
    """The length in bytes of the id at a span, as the input gave it."""
    start, length, own = span >> LENGTH_BITS, span & LENGTH_MASK, 0
    if length and text[start] == _PACKED:
        return HASH_DIGITS
    while own < length and text[start + own] != _TRANSACTION_FOLLOWS:
        own += 1
    return own


@step
def _id_starts_with(text: Array, span: int, prefix: Array) -> bool:
    """Whether the id at a span, as the input gave it, starts with these bytes."""
    start, length = span >> LENGTH_BITS, span & LENGTH_MASK
    if length == 0 or text[start] != _PACKED:
        return length >= len(prefix) and same_text(text, start, prefix, 0, len(prefix))
    for at in range(min(len(prefix), HASH_DIGITS)):
        if prefix[at] != _unpacked(text, start, at):
            return False
    return len(prefix) <= HASH_DIGITS


@lean_kernel
def match_ids(spans: Array, text: Array, wanted: Array, whole: bool, fits: Array) -> None:
    """Fill `fits` with whether each span's id starts with the bytes `wanted`, or is just those."""
    for at, span in enumerate(spans):
        starts = _id_starts_with(text, span, wanted)
        fits[at] = starts and (not whole or _id_length(text, span) == len(wanted))


def read_ids(spans: Array, text: Array) -> list[str]:
    """The id at each span, as the input gave it."""
    return [*map(read_id, _stored(spans, text))]


def read_id(stored: bytes) -> str:
    """One id as the input gave it, from a copy of its span."""
    if stored and stored[0] == _PACKED:
        return stored[1:].hex()
    return stored.partition(_MARKER)[0].decode()


def read_transactions(spans: Array, text: Array) -> list[str]:
    """The id of the transaction of the record at each span."""
    return [*map(_read_transaction, _stored(spans, text))]


def _stored(spans: Array, text: Array) -> list[bytes]:
    view, starts = text.data, spans >> LENGTH_BITS
    stops = starts + (spans & LENGTH_MASK)
    return [view[a:b].tobytes() for a, b in zip(starts.tolist(), stops.tolist(), strict=True)]


def _read_transaction(stored: bytes) -> str:
    named = b"" if stored and stored[0] == _PACKED else stored.partition(_MARKER)[2]
    return named.decode() or transaction_in(read_id(stored))
