"""Which groups hold an address or a transaction.

An entry is 64 bits: a key, which is the top of a name's hash, and then the number of a group. A
file holds sorted entries: those of one part, or of a shelf of 32 full parts, so that a look-up
opens few files. An entry too many costs a needless read and nothing else, so none is ever removed.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyarrow as pa

from connectors.archive.files import GroupFile, write_groups
from connectors.archive.layout import COINS, INDEX, DamagedFileError
from connectors.archive.rows import Rows, column, numbers
from connectors.arrays import ranges, string_buffers, to_arrow, to_numpy
from streamd.compute.kernels import Array
from streamd.graph.text import hashes_of

SHELF_PARTS = 32
NO_ENTRIES = np.zeros(0, np.uint64)

_GROUP_MASK = np.uint64((1 << 26) - 1)  # room for 270 billion rows
_PAGE_ENTRIES = 4096  # in one row group of an index file
_SCHEMA = pa.schema([pa.field("entry", pa.uint64(), False)])
_OPEN_FILES = 128


def keys_of(names: pa.LargeStringArray) -> Array:
    """The key of each address, node or transaction: (n,) uint64.

    Only what stands before an @ counts, so that an address has one key in all its assets.
    """
    offsets, text = string_buffers(names)
    signs = offsets[0] + np.flatnonzero(text[offsets[0] : offsets[-1]] == ord("@"))
    if not len(signs):
        return hashes_of(offsets, text) & ~_GROUP_MASK
    first = np.append(signs, offsets[-1])[np.searchsorted(signs, offsets[:-1])]
    halves = np.insert(offsets, np.arange(1, len(offsets)), np.minimum(first, offsets[1:]))
    halves.flags.writeable = False  # or the kernel would be compiled once more
    return hashes_of(halves, text)[::2] & ~_GROUP_MASK


def coin_field(table: pa.Table, side: str, field: str) -> tuple[pa.Array, Array]:
    """One field of all the "inputs" or "outputs" in a table of coins, and the row of each."""
    lists = column(table, side)
    sizes = np.diff(to_numpy(lists.offsets, np.int64))
    return lists.flatten().field(field), np.repeat(np.arange(len(lists)), sizes)


def entries_of(rows: Rows, group: int) -> Array:
    """The sorted entries of a group: its addresses, its transactions, and those that it spends."""
    names = []
    for name, table in rows.items():
        names.append(column(table, "tx"))
        if name == COINS:
            fields = ("inputs", "node"), ("inputs", "txid"), ("outputs", "node")
            names += [coin_field(table, *each)[0] for each in fields]
        else:
            names += [column(table, "source"), column(table, "target")]
        if table.column("other_id").null_count < len(table):
            names.append(column(table, "other_id").drop_null())
    keys = np.concatenate([NO_ENTRIES, *map(keys_of, names)])
    keys.sort()
    return keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]] | np.uint64(group)


def matches(pieces: Iterable[Array], keys: Array) -> Array:
    """Of each array of sorted entries, those that have one of the keys."""
    bounds, found = np.column_stack([keys, keys | _GROUP_MASK]).ravel(), [NO_ENTRIES]
    for entries in pieces:
        places = entries.searchsorted(bounds)
        if len(held := (places[1::2] > places[::2]).nonzero()[0]):
            found.append(entries[ranges(places, 2 * held)[1]])
    return np.concatenate(found)


def groups_by_key(entries: Array) -> dict[int, list[int]]:
    """The groups that these entries name for each key, in order."""
    entries = np.unique(entries)
    keys, starts = np.unique(entries & ~_GROUP_MASK, return_index=True)
    groups = np.split((entries & _GROUP_MASK).astype(np.int64), starts[1:])
    return {key: each.tolist() for key, each in zip(keys.tolist(), groups, strict=False)}


def part_path(folder: Path, part: int) -> Path:
    """Not `.parquet`, so that a search for the archive's data does not find it."""
    return folder / INDEX / f"part-{part:08}.index"


def shelf_path(folder: Path, shelf: int) -> Path:
    return folder / INDEX / f"shelf-{shelf:08}.index"


def write_index(path: Path, pieces: Iterable[Array]) -> None:
    """Write these arrays of entries as one file."""
    entries = np.concatenate([NO_ENTRIES, *pieces])
    entries.sort()
    table = pa.Table.from_arrays([to_arrow(entries)], schema=_SCHEMA)
    pages = (table.slice(first, _PAGE_ENTRIES) for first in range(0, len(table), _PAGE_ENTRIES))
    write_groups(
        path,
        pages,
        _SCHEMA,
        entries[::_PAGE_ENTRIES].tolist(),
        compression="none",
        use_dictionary=False,
        column_encoding="DELTA_BINARY_PACKED",
        write_statistics=False,
    )


def read_index(path: Path) -> Array:
    """All the entries of a file."""
    file = GroupFile(path, _SCHEMA)
    return numbers(file.read(range(len(file.labels))), "entry") if file.labels else NO_ENTRIES


def look_up(path: Path, keys: Array) -> Array:
    """A file's entries with one of these sorted keys."""
    try:
        status = path.stat()
    except OSError as error:
        raise DamagedFileError(path, error) from error
    file, firsts, lock = _opened(path, status.st_ino, status.st_mtime_ns)
    if not len(firsts):
        return NO_ENTRIES
    low = np.maximum(np.searchsorted(firsts, keys, "right") - 1, 0)
    high = np.maximum(np.searchsorted(firsts, keys | _GROUP_MASK, "right"), low + 1)
    pages = np.unique(ranges(np.column_stack([low, high]).ravel(), 2 * np.arange(len(keys)))[1])
    found = [NO_ENTRIES]
    for first in range(0, len(pages), 256):
        with lock:
            table = file.read(pages[first : first + 256].tolist())
        found.append(matches([numbers(table, "entry")], keys))
    return np.concatenate(found)


@lru_cache(maxsize=_OPEN_FILES)
def _opened(path: Path, *version: int) -> tuple[GroupFile, Array, threading.Lock]:
    """A shelf's footer takes far longer to read than a look-up in it, so files stay open."""
    file = GroupFile(path, _SCHEMA)
    return file, np.array(file.labels, np.uint64), threading.Lock()
