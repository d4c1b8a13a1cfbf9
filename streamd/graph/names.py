"""The node table: names to numbers and back. A freed number is used again."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from connectors.arrays import string_buffers
from connectors.errors import InputError
from streamd.compute.kernels import Array, lean_kernel, pasted_step, prefetch
from streamd.graph import slots as index
from streamd.graph.layout import IDLE, INHERITED, MARKS, NAMED, OTHER_ASSET
from streamd.graph.memory import Outgoing, ample, grown, roomy
from streamd.graph.name_text import hash_name, is_packed, name_length, starts_with, store_name
from streamd.graph.slots import candidate, following, home, row_in, slot_for, vacate
from streamd.graph.text import LENGTH_BITS, LENGTH_MASK, hashes_of, packed_down

# Places in `Names.used`. The last says whether any name has ever held an @.
NUMBERS, VACANT, BYTES, DEAD_BYTES, QUALIFIED = range(5)
_AT = ord("@")
# Each stage of a look-up runs this many names ahead of the next, so that cache misses overlap.
_AHEAD = 8
_NAME_BYTES = 32
_FREELY_DEAD = 1024  # bytes


class Names(NamedTuple):
    slots: Array  # uint64, see slots.py
    spans: Array  # int64 for each node number
    text: Array  # uint8, see name_text.py; a name never changes, so a frozen graph can share it
    vacant: Array  # int32 stack of freed numbers
    used: Array  # (5,) int64


@pasted_step
def _locate(names: Names, hashed: int, text: Array, start: int, stop: int) -> int:
    """The slot that holds the name, or the empty one where it belongs."""
    at = candidate(names.slots, hashed, home(names.slots, hashed))
    while names.slots[at] != 0:
        span = names.spans[row_in(names.slots[at])]
        length = name_length(names.text, span)
        if length == stop - start and starts_with(names.text, span, text, start, length):
            break
        at = candidate(names.slots, hashed, following(names.slots, at))
    return at


@pasted_step
def _enter(names: Names, text: Array, start: int, stop: int) -> int:
    used = names.used
    if used[VACANT] > 0:
        used[VACANT] -= 1
        node = names.vacant[used[VACANT]]
    else:
        node = used[NUMBERS]
        used[NUMBERS] += 1
    names.spans[node] = store_name(text, start, stop, names.text, used[BYTES])
    used[BYTES] += names.spans[node] & LENGTH_MASK
    if not is_packed(names.text, names.spans[node]):
        has_sign = False
        for at in range(np.uint64(start), np.uint64(stop)):
            has_sign |= text[at] == _AT
        used[QUALIFIED] |= has_sign
    return node


@lean_kernel
def _look_up(
    names: Names, offsets: Array, text: Array, hashes: Array, create: bool, nodes: Array
) -> None:
    slots, count = names.slots, len(nodes)
    for newest in range(count + 3 * _AHEAD):
        if newest < count:
            prefetch(slots, home(slots, hashes[newest]))
        row = newest - _AHEAD
        if 0 <= row < count:
            nodes[row] = row_in(slots[candidate(slots, hashes[row], home(slots, hashes[row]))])
            prefetch(names.spans, nodes[row])
        row -= _AHEAD
        if 0 <= row < count:
            span = names.spans[max(nodes[row], 0)]
            prefetch(names.text, span >> LENGTH_BITS)
            prefetch(names.text, (span >> LENGTH_BITS) + (span & LENGTH_MASK))
        row -= _AHEAD
        if row >= 0:
            start, stop = offsets[row], offsets[row + 1]
            at = _locate(names, hashes[row], text, start, stop)
            if create and slots[at] == 0:
                slots[at] = slot_for(hashes[row], _enter(names, text, start, stop))
            nodes[row] = row_in(slots[at])


@lean_kernel
def release(names: Names, nodes: Array, candidates: Array) -> None:
    """Free each candidate that has no row in the window and no mark."""
    for node in candidates:
        nodes[node].flags &= ~IDLE
        span = names.spans[node]
        if nodes[node].size > 0 or span == 0:
            continue
        # An inherited role keeps no node: else every token sent to a watched address would stay.
        inherits = nodes[node].flags & (OTHER_ASSET | NAMED) == OTHER_ASSET
        if nodes[node].flags & (MARKS & ~INHERITED if inherits else MARKS):
            nodes[node].flags &= MARKS | OTHER_ASSET | NAMED
            continue
        nodes[node].flags = 0
        at = home(names.slots, hash_name(names.text, span))
        while row_in(names.slots[at]) != node:
            at = following(names.slots, at)
        vacate(names.slots, at)
        names.spans[node] = 0
        names.vacant[names.used[VACANT]] = node
        names.used[VACANT] += 1
        names.used[DEAD_BYTES] += span & LENGTH_MASK


def no_names() -> Names:
    """An empty table."""
    return Names(
        slots=np.zeros(16, np.uint64),
        spans=np.zeros(16, np.int64),
        text=np.zeros(16, np.uint8),
        vacant=np.zeros(16, np.int32),
        used=np.zeros(5, np.int64),
    )


def look_up(names: Names, offsets: Array, text: Array, create: bool) -> tuple[Array, Array]:
    """Each name's node number, or -1, and its hash. To create, call `with_room` first."""
    hashes = hashes_of(offsets, text)
    nodes = np.empty(len(offsets) - 1, np.int32)
    _look_up(names, offsets, text, hashes, create, nodes)
    return nodes, hashes


def has_much_dead_text(names: Names, times: int = 1) -> bool:
    """Whether the text of freed names takes so many `times` the room that it is allowed."""
    dead = int(names.used[DEAD_BYTES])
    live = int(names.used[BYTES]) - dead
    return dead > times * (roomy(live, _NAME_BYTES) - live) + _FREELY_DEAD


def packed(names: Names, text: Outgoing) -> Names:
    """The table with its `text`, less that of freed names. While that is shared, it can wait."""
    if text.is_shared() and not has_much_dead_text(names, 2):
        return names._replace(text=text.array)
    used = names.used
    live = int(used[BYTES] - used[DEAD_BYTES])
    new, used[BYTES] = packed_down(names.spans[: used[NUMBERS]], text, 2 * live + _FREELY_DEAD)
    used[DEAD_BYTES] = 0
    return names._replace(text=new)


def with_room(names: Names, column: pa.LargeStringArray) -> Names:
    """The table, ready to take every name in the column as a new one."""
    offsets, _ = string_buffers(column)
    lengths = np.diff(offsets)
    if len(column) and not 0 < lengths.min() <= lengths.max() <= LENGTH_MASK:
        raise InputError(f"a node's name must have between 1 and {LENGTH_MASK} bytes")
    numbers, vacant, size, *_ = names.used.tolist()
    slots, spans, text, stack, used = names
    if numbers + len(column) > len(spans):
        spans = grown(spans, numbers, 2 * (numbers + len(column)))
        stack = grown(stack, vacant, len(spans))
    incoming = int(offsets[-1] - offsets[0])
    if size + incoming > len(text):
        text = grown(text, size, ample(size + incoming, text))
    return Names(index.with_room(slots, numbers - vacant + len(column)), spans, text, stack, used)
