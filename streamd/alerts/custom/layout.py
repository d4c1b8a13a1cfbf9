"""The arrays of the custom rules, as compiled code sees them.

A *payment* is what one group pays or is paid in one transaction. A *group* is a rule's address,
pair or customer, in one asset. Each transfer that a rule counts is an *entry*, and a group's
entries form a list in the order of time. A *stretch* is the part of that list within `within`.

Most groups never have enough entries to meet their rule. Until one has, its entries only wait in
the chain of a hash bucket, which costs far less than a record and a list.

Addresses are known by a hash of their name, since a node's number ends with the window.
"""

from typing import Any, NamedTuple

import numpy as np

from streamd.compute.kernels import Array, lean_kernel, prefetch, step
from streamd.graph.memory import pieces, zeros
from streamd.graph.slots import MAX_LOAD, following, home

# What a kernel tells its caller. After the last three it must be called again.
QUIET, HAS_NEWS, NEEDS_FACTS, NEEDS_ROOM, NEEDS_ROOM_TO_LINK = range(5)

# Ends of a transfer, as bits.
SOURCE, TARGET = 1, 2
EITHER = 4  # for `own`

# The flags of an entry.
OPENS, CLOSES = 1, 2  # it is the first, or the last, transfer of its payment
RECEIPT = 4  # money in, for a rule with `min_passed_on`
EVIDENCE = 8  # it has been in a stretch that met its rule
GONE = 16  # taken back
WAITING = 32  # in the chain of a bucket, by `older`

MOST_WAITING = 32  # entries of one group

SEPARATOR = 0xFD  # between an entry's source, target and id; no UTF-8 holds this byte


def _record(**fields: str) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


SCALARS = _record(
    entries="i8",  # in use. Entry 0 is blank, and stands for none
    linked="i8",  # the entries before this one are in their groups' lists
    text="i8",  # bytes in use
    groups="i8",
    paired="i8",  # entries that may take a place in `parties`
    addresses="i8",
    hits="i8",
    found="i8",
    wanted_text="i8",  # by the tick that lacked room
    tidy_at="i8",  # entries
    max_addresses="i8",  # 0 if no rule asks for dormancy
    pause="f8",  # see ADDRESS
    complete_since="f8",  # `addresses` has every address that was active after this time
    uses_lists="?",
    is_judging="?",  # false while a new rule reads the window
)
RULE = _record(
    key="u8",
    least="f8",
    most="f8",
    dormant="f8",  # 0 if it does not ask
    within="f8",
    min_total="f8",
    min_passed_on="f8",
    min_count="i8",
    min_counterparties="i8",
    fewest="i8",  # entries that can meet it
    source_categories="u8",
    target_categories="u8",
    forgotten_until="f8",  # the latest time of an entry that was dropped for its age
    counted="i8",  # payments
    held="i8",  # entries
    too_late="i8",  # payments that needed those dropped entries, since that was last reported
    by="u1",  # the ends that make a group
    own="u1",
    by_customer="?",
    unseen_is_dormant="?",
    skips_services="?",
    is_on="?",
)
ASSET = _record(
    key="u8",
    seen="i8",  # transfers
    refresh_at="i8",  # transfers
    typical="f8",  # its median transfer, or 0 if that is not known
    dust="f8",  # the largest amount that is dust
    typical_time="f8",
    rules="i4",  # its row of `admits`
    number="u2",  # from 1, once it has been real
    is_real="?",  # no stranger can have made it, or a rule names it
    is_resolved="?",  # `rules` and `is_real` are up to date
)
LISTED = _record(key="u8", categories="u8", customer="u8")
# A transfer of the tick that is being counted.
LEG = _record(
    row="i8",
    source="u8",
    target="u8",
    source_categories="u8",
    target_categories="u8",
    source_customer="u8",
    target_customer="u8",
    idle="f8",  # seconds since the payer was active; NaN if it never was
    text="i8",  # as in ENTRY; 0 until a rule counts it
    amount="f8",  # what the rule at hand counts of it
    sum="i4",  # its payment's place in `sums`
    asset="i4",
    next="i4",  # of its transaction, or -1
    is_first="?",
)
SUM = _record(key="u8", amount="f8", first="i4", last="i4")
ENTRY = _record(
    group="u8",
    party="u8",  # the counterparty; 0 if it adds none
    time="f8",
    amount="f8",  # what counts of `weight`
    weight="f8",
    serial="i8",  # of its record; -1 if that cannot be taken back
    text="i8",  # a span of `text`
    alert="u4",  # the number of the latest alert that has it as evidence
    older="i4",
    newer="i4",
    payment="f4",  # the amount of the whole of it
    idle="f4",
    asset="u2",  # that asset's `number`
    rule="u1",
    flags="u1",
)
BUCKET = _record(newest="i4", entries="i4")
GROUP = _record(
    key="u8",
    newest="i4",
    held="i4",
    # The stretch that was last looked at, and what it holds.
    first="i4",
    last="i4",
    payments="i4",
    parties="i4",
    unmarked="i4",  # entries that are not EVIDENCE
    is_pending="?",  # it has met its rule since its alert was last brought up to date
    total="f8",
    total_error="f8",  # what rounding has left out of `total`
    received="f8",
    received_error="f8",
    # While it is pending: the first and last end of a stretch that met the rule, and the clock.
    since="f8",
    until="f8",
    met_time="f8",
)
PARTY = _record(key="u8", entries="i8")  # of one counterparty in one group's stretch
# `size` is its largest transfer, in medians.
# `before` is its last activity before a `pause` or more, to fall back on if a fork takes `last`.
ADDRESS = _record(key="u8", last="f8", before="f8", size="f8")
TABLES = {
    "assets": ASSET,
    "listed": LISTED,
    "groups": GROUP,
    "parties": PARTY,
    "addresses": ADDRESS,
}


class State(NamedTuple):
    """A table is open-addressed by its records' `key`, which is 0 where a place is empty."""

    scalars: Array  # (1,) SCALARS
    rules: Array  # RULE
    assets: Array  # a table of ASSET
    admits: Array  # (kinds of asset, rules) bool
    listed: Array  # a table of LISTED: what the lists say of the nodes that have been asked about
    legs: Array  # LEG
    sums: Array  # SUM: room for a table of one transaction's payments
    entries: Array  # ENTRY, in order of arrival
    text: Array  # uint8; bytes once written never change
    buckets: Array  # BUCKET
    groups: Array  # a table of GROUP
    parties: Array  # a table of PARTY
    addresses: Array  # a table of ADDRESS
    hits: Array  # int32: for each group that has just become pending, one of its entries
    found: Array  # int32: room for a kernel's answer


@step
def place_in(table: Array, key: Any) -> int:
    """The place of the record with this key, or the empty one where it belongs."""
    at = home(table, key)
    while table[at].key != key and table[at].key != 0:
        at = following(table, at)
    return at


@step
def is_crowded(table: Array, records: int) -> bool:
    return records >= MAX_LOAD * len(table)


@lean_kernel
def _find_places(column: Array, keys: Array, claims: bool, places: Array) -> None:
    stride = column.strides[0] // column.itemsize
    for index, key in enumerate(keys):
        prefetch(column, home(column, keys[min(index + 16, len(keys) - 1)]) * stride)
        at = home(column, key)
        while column[at] != key and column[at] != 0:
            at = following(column, at)
        column[at], places[index] = key if claims else column[at], at


def places_in(table: Array, keys: Array, *, claims: bool = False) -> Array:
    """As `place_in`, for each key. With `claims`, an empty place gets the key."""
    places = np.empty(len(keys), np.int64)
    if len(keys):  # a run without custom rules compiles nothing for them
        _find_places(table["key"], np.array(keys, np.uint64), claims, places)
    return places


def as_bytes(records: Array) -> Array:
    """A view in which NumPy copies whole records, several times as fast as field by field."""
    return records.view(f"V{records.itemsize}")


def records_of(table: Array) -> Array:
    """A copy of a table's records, in no particular order."""
    return as_bytes(table)[table["key"] != 0].view(table.dtype)


def table_of(records: Array, spare: int = 0) -> Array:
    """A table of these records, which `spare` more would fill to half of what it can take."""
    table = zeros(int(2 * (len(records) + spare + 8) / MAX_LOAD), records.dtype)
    _enter(table, records)
    return table


def _enter(table: Array, records: Array) -> None:
    as_bytes(table)[places_in(table, records["key"], claims=True)] = as_bytes(records)


def with_room(table: Array, records: int) -> Array:
    """The table itself, or a larger one if so many records in all would crowd it."""
    if records < MAX_LOAD * len(table):
        return table
    larger = table_of(table[:0], max(records, int(np.count_nonzero(table["key"]))))
    for part in pieces(len(table)):
        _enter(larger, records_of(table[part]))
    return larger
