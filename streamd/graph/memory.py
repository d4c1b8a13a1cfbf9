"""Memory for the graph's arrays."""

import ctypes
import mmap
import weakref
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_CACHE_LINE = 64
_MAPPED_BYTES, _HUGE_BYTES = 1 << 18, 1 << 22
_EAGER_BYTES = 1 << 28
_FREELY_SPARE = 1 << 19
_PIECE_ROWS = 1 << 18  # worked on at a time, where a temporary of the whole would raise the peak


def zeros(count: int, dtype: DTypeLike) -> NDArray[Any]:
    """Aligned, so that no node or pair lies across two cache lines.

    A large array is mapped on its own. It then takes no memory until it is written, and gives all
    of it back when it goes; malloc would keep the holes that growing arrays leave.
    """
    size = int(count) * np.dtype(dtype).itemsize
    if size < _MAPPED_BYTES:
        memory = np.zeros(size + _CACHE_LINE, np.uint8)
        return memory[-memory.ctypes.data % _CACHE_LINE :][:size].view(dtype)
    pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    if size >= _HUGE_BYTES:
        with suppress(AttributeError, OSError):  # only Linux has them, and not always
            pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype)


def ample(needed: int, array: NDArray[Any]) -> int:
    """A capacity for a pool. Its untouched room is free, and a small pool so is seldom copied."""
    return max(needed * 3 // 2, min(8 * needed, _EAGER_BYTES // array.itemsize))


def roomy(live: int, per_row: int = 1) -> int:
    """A capacity after compaction. Spare room fills with dead rows, so a large array gets less."""
    return int(live) + int(min(0.4 * live, 0.1 * live + _FREELY_SPARE * per_row)) + 1


def pieces(count: int) -> Iterator[slice]:
    """Slices that cover `count` rows; one, if there are none."""
    return (slice(at, min(at + _PIECE_ROWS, count)) for at in range(0, max(count, 1), _PIECE_ROWS))


def give_back(rows: int) -> None:
    """After work on so many rows in `pieces`: glibc keeps what these took, unless it is asked."""
    if rows > _PIECE_ROWS:
        with suppress(OSError, AttributeError):  # another C library
            ctypes.CDLL("libc.so.6").malloc_trim(0)


def kept(
    array: NDArray[Any], keep: NDArray[Any], capacity: int, renumbering: NDArray[Any] | None = None
) -> NDArray[Any]:
    """The marked rows, each looked up in `renumbering` if there is one, and then zeros."""
    fewer, end = zeros(capacity, array.dtype), 0
    for part in pieces(len(keep)):
        values = array[part] if keep[part].all() else array[part][keep[part]]
        if renumbering is not None:
            values = renumbering[values]
        if values.view(np.bool_).any():  # zeros are left unwritten, and so take no memory
            fewer[end : end + len(values)] = values
        end += len(values)
    return fewer


def grown(array: NDArray[Any], used: int, capacity: int) -> NDArray[Any]:
    """A longer copy, whose new part is zero."""
    longer = zeros(capacity, array.dtype)
    if (
        old := array[:used].view(np.bool_)
    ).any():  # zeros are left unwritten, and so take no memory
        longer[:used].view(np.uint8)[:] = old.view(np.uint8)
    return longer


def moved(array: NDArray[Any], used: int, capacity: int) -> NDArray[Any]:
    """As `grown`, but the old array gives up its memory on the way, and must not be read again."""
    base = array.base  # if it is a view in another type
    whole = base if isinstance(base, np.ndarray) and base.nbytes == array.nbytes else array
    if (pages := _pages_of(whole)) is None:
        return grown(array, used, capacity)
    longer = zeros(capacity, array.dtype)
    old, new = array[:used].view(np.uint8), longer[:used].view(np.uint8)
    for start in range(0, len(old), _HUGE_BYTES):
        new[start : start + _HUGE_BYTES] = old[start : start + _HUGE_BYTES]
        pages.madvise(mmap.MADV_DONTNEED, start, _HUGE_BYTES)
    return longer


def _pages_of(array: NDArray[Any]) -> mmap.mmap | None:
    """The mapping that `zeros` made for a large array."""
    pages = array.base.obj if isinstance(array.base, memoryview) else None
    return pages if isinstance(pages, mmap.mmap) and len(pages) == array.nbytes else None


class Outgoing:
    """An array that is about to be replaced, and can give up its memory while it is being copied.

    It does so only if nothing else refers to it or to a view of it, as a frozen graph does. So its
    owner lets go of it too, before asking `is_shared` or `give_up`.
    """

    def __init__(self, array: NDArray[Any]) -> None:
        self.array, self._pages = array, _pages_of(array)

    def is_shared(self) -> bool:
        """Whether it is large, and still in use elsewhere."""
        if self._pages is None:
            return False
        elsewhere, dtype = weakref.ref(self.array), self.array.dtype
        del self.array
        same = elsewhere()
        self.array = np.frombuffer(self._pages, dtype) if same is None else same
        return same is not None

    def give_up(self, size: int) -> None:
        """Its first `size` bytes will not be read here again."""
        size -= size % mmap.PAGESIZE
        if size and self._pages is not None and not self.is_shared():
            self._pages.madvise(mmap.MADV_DONTNEED, 0, size)


def kept_before(keep: NDArray[Any]) -> NDArray[np.int32]:
    """For each place, the end included, how many are kept before it: a kept row's new index."""
    before = zeros(len(keep) + 1, np.int32)
    for part in pieces(len(keep)):
        before[1:][part] = before[part.start] + np.cumsum(keep[part], dtype=np.int32)
    return before


def new_rows(keep: NDArray[Any]) -> NDArray[np.int32]:
    """Each kept row's new index, and then -1, so that an index of -1 stays that."""
    rows = kept_before(keep)
    rows[-1] = -1
    return rows
