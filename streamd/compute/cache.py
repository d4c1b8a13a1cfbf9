"""Compiled kernels on disk, each under a digest of all the code and constants that went into it.

numba's own cache goes by the date of a kernel's file, so it misses a change to a step that the
kernel inlines from another. It also imports the whole compiler, and SciPy, before it loads
anything. Avoiding both takes private parts of numba, which is why its version has an upper bound.
A process gets to its first batch 1.7 times as soon.
"""

from __future__ import annotations

import os
import pickle
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime.nrt import rtsys
from numba.core.serialize import dumps

from streamd.compute.cache_key import UndescribableError, key_of

_PACKAGE = Path(__file__).parents[1]

# Each hears of a kernel's module and file before it is compiled, and may wait for that file.
on_missing: list[Callable[[str, Path | None], None]] = []


def keep_on_disk(dispatcher: Any) -> None:
    """Make a numba function load its machine code from the cache, and store it there."""
    dispatcher._cache = _KernelCache(dispatcher)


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


def _read(path: Path | None) -> Any:
    """None if it is absent or damaged: the kernel is then compiled, and written again."""
    with suppress(OSError, EOFError, pickle.UnpicklingError, AttributeError, ImportError):
        return path and pickle.loads(path.read_bytes())
    return None


class _KernelCache(NullCache):
    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        path = self._path(sig, target_context.codegen())
        if (payload := _read(path)) is None:
            for listener in on_missing:
                listener(self._dispatcher.py_func.__module__, path)
            payload = _read(path)
        return payload and CompileResult._rebuild(target_context, *payload)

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
        name = self._dispatcher.__name__
        try:
            key = key_of(self._dispatcher, getattr(sig, "args", sig), codegen)
        except UndescribableError as error:
            message = f"kernel {name} is compiled at every start: the cache cannot track {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
            return None
        return folder / f"{name}-{key}.nbc"
