"""Which groups hold an address or a transaction.

An entry is 64 bits: a key, which is the top of a name's hash, and then the number of a group. A
file holds sorted entries: those of one part, or of a shelf of 32 full parts, so that a look-up
opens few files. An entry too many costs a needless read and nothing else, so none is ever removed.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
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
_OPEN_FILES, _PAGES_AT_ONCE = 128, 256
_FEW_KEYS = 16  # up to so many are quicker to take one by one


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
    bounds, found = keys.repeat(2), [NO_ENTRIES]
    bounds[1::2] |= _GROUP_MASK
    for entries in pieces:
        places = entries.searchsorted(bounds)
        held = 2 * (places[1::2] > places[::2]).nonzero()[0]
        if len(held) > _FEW_KEYS:
            found.append(entries[ranges(places, held)[1]])
        else:  # copies, since a view would keep all of a piece in memory
            found += [entries[places[at] : places[at + 1]].copy() for at in held.tolist()]
    return np.concatenate(found)


def groups_by_key(entries: Array) -> dict[int, list[int]]:
    """The groups that these entries name for each key, in order."""
    found: dict[int, list[int]] = {}
    mask = int(_GROUP_MASK)
    for entry in np.unique(entries).tolist():
        found.setdefault(entry & ~mask, []).append(entry & mask)
    return found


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


@dataclass
class _Use:
    """How much a part's index file has been read, and all of it once that has come to pay."""

    pages_read: int = 0
    entries: Array | None = None


class IndexFile:
    """An open file of the index, for any thread. Damage raises `DamagedFileError`.

    Every look-up goes to each part that is in no shelf yet. Such a part's file, of about 6 MB,
    `may_be_kept` in memory, and then is once its look-ups have read as many pages as it has.
    """

    def __init__(self, path: Path, *, may_be_kept: bool) -> None:
        try:
            status = path.stat()
        except OSError as error:
            raise DamagedFileError(path, error) from error
        version = path, status.st_ino, status.st_mtime_ns
        self._file, self._firsts, self._lock = _opened(*version)
        self._use = _use_of(*version) if may_be_kept else None

    def look_up(self, keys: Array) -> Array:
        """Its entries with one of these sorted keys."""
        firsts, use = self._firsts, self._use
        if use and use.entries is None and use.pages_read >= len(firsts) > 0:
            use.entries = self._read(range(len(firsts)))
        if use and use.entries is not None:
            return matches([use.entries], keys)
        # A key's entries may begin in the last page that begins before it.
        ends = (firsts.searchsorted(it, "right").tolist() for it in (keys, keys | _GROUP_MASK))
        spans = {*zip(*ends, strict=True)}
        pages = sorted({page for low, high in spans for page in range(max(low - 1, 0), high)})
        if use:
            use.pages_read += len(pages)
        pieces = (pages[at : at + _PAGES_AT_ONCE] for at in range(0, len(pages), _PAGES_AT_ONCE))
        return matches(map(self._read, pieces), keys)

    def _read(self, pages: Sequence[int]) -> Array:
        with self._lock:
            return numbers(self._file.read(pages), "entry")


@lru_cache(maxsize=_OPEN_FILES)
def _opened(path: Path, *version: int) -> tuple[GroupFile, Array, threading.Lock]:
    """A shelf's footer takes far longer to read than a look-up in it, so files stay open."""
    file = GroupFile(path, _SCHEMA)
    return file, np.array(file.labels, np.uint64), threading.Lock()


@lru_cache(maxsize=SHELF_PARTS)
def _use_of(path: Path, *version: int) -> _Use:
    """This cache is what bounds the memory of the files that are kept."""
    return _Use()
