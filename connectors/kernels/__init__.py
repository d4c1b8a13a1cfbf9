"""How hot loops are compiled: here, below all that has any. Importing it loads numba."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
from numpy import ndarray

from connectors.kernels.cache import keep_on_disk
from connectors.kernels.pipeline import KernelCompiler, passed_whole, widen_calls

F = TypeVar("F", bound=Callable[..., Any])

_CHECKED_CALLS = 500


def _njit(function: F, **options: Any) -> F:
    njit: Any = numba.njit  # its stubs lack the options used here
    compiled = njit(
        error_model="numpy", no_cfunc_wrapper=True, pipeline_class=KernelCompiler, **options
    )(function)
    if compiled is not function:  # as it is with NUMBA_DISABLE_JIT
        widen_calls(compiled)
    return compiled


def _cached(function: F, **options: Any) -> F:
    compiled = _njit(function, nogil=True, forceinline=False, **options)
    if compiled is not function:
        dispatcher: Any = compiled
        type_of = dispatcher.typeof_pyval
        dispatcher.typeof_pyval = lambda value: passed_whole(type_of(value))
        keep_on_disk(dispatcher)
    return compiled


def kernel(function: F) -> F:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    return _cached(function)


def lean_kernel(function: F) -> F:
    """A kernel that allocates nothing and returns no array.

    It is compiled without reference counting, which otherwise costs two atomic operations for
    each array in a named tuple on every call. The option is private to numba; with it the
    window fills 6.5 times as fast.
    """
    return _cached(function, _nrt=False)


def tick_kernel(function: F) -> F:
    """A lean kernel that Python calls in every tick, and no other kernel does.

    numba finds the type of every field of a named tuple anew for each call, which in a small tick
    costs more than the work. So once many calls with such arguments have needed only one version,
    that version is called directly. The fields of its named tuples must have fixed types.
    """
    dispatcher: Any = lean_kernel(function)
    if dispatcher is function:
        return function
    calls: Counter[tuple[Any, ...]] = Counter()
    entries: dict[tuple[Any, ...], Any] = {}

    @wraps(dispatcher, updated=())
    def call(*arguments: Any) -> Any:
        kinds = tuple(
            [(a.dtype, a.flags.c_contiguous) if type(a) is ndarray else type(a) for a in arguments]
        )
        if entry := entries.get(kinds):
            return entry(*arguments)
        result = dispatcher(*arguments)
        calls[kinds] += 1
        if calls[kinds] == _CHECKED_CALLS and len(versions := dispatcher.signatures) == 1:
            entries[kinds] = dispatcher.get_overload(versions[0])
        return result

    return cast(F, call)


def step(function: F) -> F:
    """A part of a kernel that Python never calls: lean, and inlined into its callers."""
    return _njit(function, forceinline=True, no_cpython_wrapper=True, _nrt=False)


def subroutine(function: F) -> F:
    """A step that is large or seldom run, and so is called rather than inlined."""
    return _njit(function, forceinline=False, no_cpython_wrapper=True, _nrt=False)
