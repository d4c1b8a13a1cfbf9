"""Compiled kernels on disk, each under a digest of all the code and constants that went into it.

numba's own cache goes by the date of a kernel's file, so it misses a change to a step that the
kernel inlines from another. It also imports the whole compiler, and SciPy, before it loads
anything. The private parts of numba that avoid both are used here and nowhere else; a process gets
to its first batch 1.7 times as soon.
"""

from __future__ import annotations

import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from hashlib import blake2b
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, cast

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime.nrt import rtsys
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parents[1]


def keep_on_disk(dispatcher: Any) -> None:
    """Make a numba function load its machine code from the cache, and store it there."""
    dispatcher._cache = _KernelCache(dispatcher)


def is_compiled(dispatcher: Any, *arguments: Any) -> bool:
    """Whether a kernel can be called with such arguments without waiting for the compiler."""
    if not hasattr(dispatcher, "_cache"):  # NUMBA_DISABLE_JIT
        return False
    signature = tuple(map(dispatcher.typeof_pyval, arguments))
    with global_compiler_lock:
        path = dispatcher._cache._path(signature, dispatcher.targetctx.codegen())
    return signature in dispatcher.overloads or (path is not None and path.exists())


@cache
def cache_folder() -> Path | None:
    """The first that can be written: in `NUMBA_CACHE_DIR`, the package, or the user's cache.

    With none, kernels are compiled at every start.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for parent in (os.environ.get("NUMBA_CACHE_DIR"), _PACKAGE / "__pycache__", home):
        if parent and not str(parent).startswith("~"):
            with suppress(OSError):
                (folder := Path(parent, "streamd-kernels")).mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


class _KernelCache(NullCache):
    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        if (path := self._path(sig, target_context.codegen())) is None:
            return None
        try:
            payload = pickle.loads(path.read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError, AttributeError, ImportError):
            return None  # absent or damaged: it is compiled and written again
        return CompileResult._rebuild(target_context, *payload)

    def save_overload(self, sig: Any, cres: Any) -> None:
        path = self._path(sig, cres.codegen)
        if path is None or cres.library.has_dynamic_globals:
            return
        partial = path.with_suffix(f".{os.urandom(8).hex()}")
        with suppress(OSError):  # a full disk costs the next start time, and nothing else
            try:
                partial.write_bytes(dumps(cres._reduce()))
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def _path(self, sig: Any, codegen: Any) -> Path | None:
        if (folder := cache_folder()) is None:
            return None
        machine = sys.version, numba.__version__, np.__version__, codegen.magic_tuple()
        arguments = [_describe_type(argument) for argument in getattr(sig, "args", sig)]
        checked = os.environ.get("NUMBA_BOUNDSCHECK")
        key = _digest(repr((machine, checked, arguments)), _describe(self._dispatcher))
        return folder / f"{self._dispatcher.__name__}-{key}.nbc"


def _digest(*parts: str) -> str:
    return blake2b("\0".join(parts).encode(), digest_size=16).hexdigest()


def _describe_type(argument: Any) -> str:
    if not isinstance(argument, numba.types.BaseTuple):
        return str(argument)
    kind = type(argument).__name__ + _describe(getattr(argument, "instance_class", tuple))
    return f"{kind}({', '.join(map(_describe_type, cast(Any, argument)))})"


def _describe(value: Any) -> str:
    """Text that changes whenever the value would compile to something else."""
    if hasattr(value, "py_func"):
        return _describe_function(value.py_func) + repr(sorted(value.targetoptions.items()))
    function = getattr(value, "_defn", value)  # an intrinsic's
    if isinstance(function, FunctionType) and not function.__module__.startswith(
        ("numba", "numpy")
    ):
        return _describe_function(function)
    if isinstance(value, np.ndarray):
        return _digest(str(value.dtype), str(value.shape), value.tobytes().hex())
    if isinstance(value, tuple | frozenset):
        parts = [_describe(item) for item in value]
        return repr(parts if isinstance(value, tuple) else sorted(parts))
    if isinstance(value, int | float | str | bytes | np.generic | np.dtype | numba.types.Type):
        return repr(value)
    name = getattr(value, "__qualname__", getattr(value, "__name__", type(value).__name__))
    return f"{getattr(value, '__module__', '')}.{name}{getattr(value, '_fields', '')}"


_described: dict[Callable[..., Any], str] = {}


def _describe_function(function: FunctionType) -> str:
    # numba holds its compiler lock around the cache, so one thread is here at a time.
    if function not in _described:
        _described[function] = name = f"{function.__module__}.{function.__qualname__}"
        cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
        given = _describe((cells, function.__defaults__))
        _described[function] = _digest(name, given, *_code_parts(function.__code__, function))
    return _described[function]


def _code_parts(code: CodeType, function: FunctionType) -> Iterator[str]:
    yield code.co_code.hex() + repr((code.co_names, code.co_argcount))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_parts(constant, function)
        elif constant is not function.__doc__:
            yield _describe(constant)
        else:
            yield _describe(None)
    for name in filter(function.__globals__.__contains__, code.co_names):
        yield _describe(value := function.__globals__[name])
        if isinstance(value, ModuleType) and not value.__name__.startswith(("numba", "numpy")):
            yield from (
                _describe(vars(value)[part]) for part in code.co_names if part in vars(value)
            )
