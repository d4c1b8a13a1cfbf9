"""How hot loops are compiled, and how they are shared out among threads. It imports numba.

The speed-ups quoted in this package are those of `python -m benchmarks intrinsics`.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from streamd.compute.cache import keep_on_disk

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_intrinsic: Any = intrinsic
_SIDE_THREADS = 3


def _njit(function: F, **options: Any) -> F:
    njit: Any = numba.njit  # its stubs lack the options used here
    compiled = njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    if compiled is not function:  # with NUMBA_DISABLE_JIT it is the function itself
        resolve = compiled.get_call_template
        compiled.get_call_template = lambda kinds, named: resolve((*map(_plain, kinds),), named)
    return compiled


def _plain(kind: Any) -> Any:
    """The type as which compiled code passes an argument: every signed integer has 64 bits.

    Left alone, numba compiles a function again for each width of integer and for each constant.
    """
    if isinstance(kind, types.Integer):
        return types.int64 if vars(kind)["signed"] else types.unliteral(kind)
    return types.boolean if isinstance(kind, types.Boolean) else kind


def _cached(function: F, **options: Any) -> F:
    compiled = _njit(function, nogil=True, forceinline=False, **options)
    if compiled is not function:
        keep_on_disk(compiled)
    return compiled


def kernel(function: F) -> F:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    return _cached(function)


def lean_kernel(function: F) -> F:
    """A kernel that allocates nothing and returns no array.

    It is compiled without reference counting, which otherwise costs two atomic operations for
    each array in a named tuple on every call. The option is private to numba; with it the
    window fills 3.8 times as fast.
    """
    return _cached(function, _nrt=False)


def step(function: F) -> F:
    """A part of a kernel that Python never calls: lean, and inlined into its callers."""
    return _njit(function, forceinline=True, no_cpython_wrapper=True, _nrt=False)


def pasted_step(function: F) -> F:
    """A large step with one caller, into which numba pastes it before compiling anything.

    A plain step is compiled by itself and then again inside its caller, which slows a first run.
    """
    return _njit(function, inline="always", forceinline=True, no_cpython_wrapper=True, _nrt=False)


def subroutine(function: F) -> F:
    """A step that is large or seldom run, and so is called rather than inlined."""
    return _njit(function, forceinline=False, no_cpython_wrapper=True, _nrt=False)


def emit_prefetch(context: Any, builder: Any, address: Any) -> Any:
    """The body of an intrinsic that asks for the cache line at `address`."""
    word = ir.IntType(32)
    shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), word(0), word(3), word(1)])
    return context.get_dummy_value()


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        offset = context.cast(builder, arguments[1], index, numba.intp)
        return emit_prefetch(context, builder, builder.gep(data, [offset]))

    return numba.void(array, index), generate


# Ask for the cache line of `array[index]` without waiting for it. Any index is safe.
# Tours run twice as fast with it, and the window fills twice as fast.
prefetch: Callable[[Array, Any], None] = _intrinsic(_prefetch)


@step
def load_word(text: Array, offset: int) -> Any:
    """Eight bytes from any offset, as a little-endian uint64. It compiles to a single load."""
    word = np.uint64(0)
    for byte in range(8):
        word |= np.uint64(text[np.uint64(offset) + np.uint64(byte)]) << np.uint64(8 * byte)
    return word


@step
def place_of(values: Array, value: int) -> int:
    """The last place of a number in a short array. It is -1 for an absent or negative number."""
    for at in range(len(values) - 1, -1, -1):
        if values[at] == value and value >= 0:
            return at
    return -1


@step
def root_of(parent: Array, start: int) -> int:
    """The root of a node's tree in a union-find forest, where a root is its own parent."""
    node = widened(start)
    while parent[node] != node:
        parent[node] = parent[parent[node]]  # halves the path for the next search
        node = widened(parent[node])
    return node


# An integer as 64 bits, since `int()` in a kernel keeps a narrow type.
widened: Callable[[Any], int] = cast(Any, np.int64)


def thread_count(threads: int) -> int:
    """The `threads` setting, where 0 means every core that this process may use."""
    if threads:
        return threads
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_ranges(work: Callable[[int, int], T], size: int, threads: int, grain: int) -> list[T]:
    """Call `work(start, stop)` on each run of `grain` items out of `size`; results in order.

    The runs do not depend on `threads`, so neither does anything summed from their results.
    """
    starts = range(0, size, grain)
    if len(starts) <= 1 or thread_count(threads) == 1:
        return [work(start, min(start + grain, size)) for start in starts]
    pool = _pool(thread_count(threads), threading.get_ident())
    return list(pool.map(lambda start: work(start, min(start + grain, size)), starts))


def beside(work: Callable[[], T], threads: int) -> Callable[[], T]:
    """Start `work` on another thread, and return a function that waits for its result.

    Call that function once: with a single thread, it is what runs `work`. So `work` must not depend
    on what the caller does meanwhile.
    """
    if thread_count(threads) == 1:
        return work
    future: Future[T] = _pool(_SIDE_THREADS, -threading.get_ident()).submit(work)
    return future.result


@lru_cache(maxsize=16)
def _pool(threads: int, caller: int) -> ThreadPoolExecutor:
    # One pool for each calling thread, so that a tick never queues behind a recompute.
    return ThreadPoolExecutor(threads, thread_name_prefix="kernel")
