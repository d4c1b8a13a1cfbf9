"""How hot loops are compiled: here, below all that has any. Importing it loads numba."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from connectors.kernels.cache import keep_on_disk

F = TypeVar("F", bound=Callable[..., Any])


def _njit(function: F, **options: Any) -> F:
    njit: Any = numba.njit  # its stubs lack the options used here
    return njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)


def _cached(function: F, **options: Any) -> F:
    compiled = _njit(function, nogil=True, forceinline=False, **options)
    if compiled is not function:  # with NUMBA_DISABLE_JIT it is the function itself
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


def subroutine(function: F) -> F:
    """A step that is large or seldom run, and so is called rather than inlined."""
    return _njit(function, forceinline=False, no_cpython_wrapper=True, _nrt=False)
