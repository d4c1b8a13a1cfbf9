"""Memory for the graph's arrays."""

import mmap
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_CACHE_LINE = 64
_MAPPED_BYTES, _HUGE_BYTES = 1 << 18, 1 << 22
_EAGER_BYTES = 1 << 28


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


def grown(array: NDArray[Any], used: int, capacity: int) -> NDArray[Any]:
    """A longer copy, whose new part is zero."""
    longer = zeros(capacity, array.dtype)
    longer[:used].view(np.uint8)[:] = array[:used].view(np.uint8)
    return longer


def moved(array: NDArray[Any], used: int, capacity: int) -> NDArray[Any]:
    """As `grown`, but the old array gives up its memory on the way, and must not be read again."""
    if not isinstance(array.base, memoryview) or not isinstance(pages := array.base.obj, mmap.mmap):
        return grown(array, used, capacity)
    longer = zeros(capacity, array.dtype)
    old, new = array[:used].view(np.uint8), longer[:used].view(np.uint8)
    for start in range(0, len(old), _HUGE_BYTES):
        new[start : start + _HUGE_BYTES] = old[start : start + _HUGE_BYTES]
        pages.madvise(mmap.MADV_DONTNEED, start, _HUGE_BYTES)
    return longer


def kept_before(keep: NDArray[Any]) -> NDArray[np.int32]:
    """For each place, the end included, how many are kept before it: a kept row's new index."""
    before = np.zeros(len(keep) + 1, np.int32)
    np.cumsum(keep, out=before[1:])
    return before
