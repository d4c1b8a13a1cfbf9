"""An open-addressed index from a hash to a row number, shared by names and payments.

A slot holds the high half of the hash above the row number plus one; zero is empty. The home of
an entry follows from the slot alone, so the index grows without looking at the rows.
"""

from typing import Any

import numpy as np

from streamd.compute.kernels import Array, lean_kernel, step
from streamd.compute.randomness import below
from streamd.graph.memory import zeros

MAX_LOAD = 0.75
_FREELY_SPARE = 1 << 20  # entries; every page of an index is in use, so a large one grows less


@step
def home(slots: Array, hashed: Any) -> int:
    """The first place to try for a hash."""
    return below(hashed, len(slots))


@step
def following(table: Array, at: int) -> int:
    """The next place to try."""
    return at + 1 if at + 1 < len(table) else 0


@step
def slot_for(hashed: Any, row: int) -> Any:
    """The uint64 that stands for a row with this hash."""
    return ((hashed >> np.uint64(32)) << np.uint64(32)) | np.uint64(row + 1)


@step
def row_in(slot: Any) -> Any:
    """The row that a slot stands for; -1 if it is empty."""
    return np.int64(slot & np.uint64(0xFFFFFFFF)) - 1


@step
def candidate(slots: Array, hashed: Any, at: int) -> int:
    """The first place from `at` that is empty or may hold the hash."""
    while slots[at] != 0 and (slots[at] ^ hashed) >> np.uint64(32) != 0:
        at = following(slots, at)
    return at


@step
def place_of_key(slots: Array, keys: Array, key: Any) -> int:
    """The place of the row whose entry in `keys` is `key`, or the empty one where it belongs."""
    at = candidate(slots, key, home(slots, key))
    while slots[at] != 0 and keys[row_in(slots[at])] != key:
        at = candidate(slots, key, following(slots, at))
    return at


@step
def may_move_back(gap: int, at: int, origin: int) -> bool:
    """Whether the entry at `at`, whose home is `origin`, is still found if it fills the gap."""
    return (origin <= gap or origin > at) if gap < at else (at < origin <= gap)


@step
def vacate(slots: Array, gap: int) -> None:
    """Empty a slot by moving later entries back, so that no tombstones pile up."""
    at = following(slots, gap)
    while slots[at] != 0:
        if may_move_back(gap, at, home(slots, slots[at])):
            slots[gap] = slots[at]
            gap = at
        at = following(slots, at)
    slots[gap] = 0


@step
def insert(slots: Array, entry: Any) -> None:
    """Put a slot's value into the first empty place from its home on."""
    at = home(slots, entry)
    while slots[at] != 0:
        at = following(slots, at)
    slots[at] = entry


@lean_kernel
def _insert_all(slots: Array, entries: Array) -> None:
    for entry in entries:
        if entry != 0:
            insert(slots, entry)


def index_for(entries: int) -> Array:
    """An empty index that so many entries do not crowd."""
    return zeros(int(entries / MAX_LOAD) + 2, np.uint64)


def with_room(slots: Array, entries: int) -> Array:
    """The index itself, or a larger one if `entries` would crowd it."""
    if entries < len(slots) * MAX_LOAD:
        return slots
    larger = index_for(int(min(2 * entries, 1.25 * entries + _FREELY_SPARE)))
    _insert_all(larger, slots)
    return larger
