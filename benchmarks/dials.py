"""Changing the numbers of `streamd/thresholds.py` in a running process.

Kernels take a threshold as a constant, so each new value would cost a compilation. Here a kernel
reads it from memory instead, and is compiled once. That needs a private method of numba, and such a
kernel is never stored in the cache.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba.core.cpu import CPUContext

from streamd import thresholds

DEFAULTS: dict[str, float] = {name: it for name, it in vars(thresholds).items() if name.isupper()}
_CELLS = {name: np.array([value]) for name, value in DEFAULTS.items()}


class _Dial:
    """Mixed into a number, it tells the compiler where the current value lies."""

    address: int


class _FloatDial(_Dial, float):
    pass


class _IntDial(_Dial, int):
    pass


def install() -> None:
    """Call it once, before any kernel has run."""
    constant = CPUContext.get_constant_generic

    def constant_or_load(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if not isinstance(value, _Dial):
            return constant(context, builder, kind, value)
        address = context.add_dynamic_addr(builder, value.address, info="threshold")
        return builder.load(builder.bitcast(address, context.get_value_type(kind).as_pointer()))

    CPUContext.get_constant_generic = constant_or_load  # type: ignore[method-assign,assignment]
    warnings.filterwarnings("ignore", "kernel .* is compiled at every start.*Dial")
    for name, value in DEFAULTS.items():
        _set(name, value)


@contextmanager
def turned(name: str, value: float) -> Iterator[None]:
    """One threshold has this value meanwhile, in Python and in kernels."""
    _set(name, value)
    try:
        yield
    finally:
        _set(name, DEFAULTS[name])


def _set(name: str, value: float) -> None:
    old = getattr(thresholds, name)
    new = _IntDial(value) if isinstance(old, int) else _FloatDial(value)
    _CELLS[name][0], new.address = new, _CELLS[name].ctypes.data
    for title, module in list(sys.modules.items()):
        if title.startswith("streamd.") and vars(module).get(name) is old:
            setattr(module, name, new)
