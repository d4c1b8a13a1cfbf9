"""The key of a compiled kernel: a digest of everything that decides its machine code.

That is the kernel's bytecode and options, those of every step that it calls, every constant that
they use, the types of its arguments, numba's settings, the processor and the libraries' versions.
File names, line numbers and comments are left out, so a kernel survives edits around it.
"""

from __future__ import annotations

import dis
import sys
from collections.abc import Iterator
from enum import Enum
from functools import cache
from hashlib import blake2b
from pathlib import Path
from types import CodeType, EllipsisType, FunctionType, ModuleType, NoneType
from typing import Any

import llvmlite
import numba
import numpy as np

# What these hold is decided by their versions, which are in the key.
_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy"}
# numba's settings that leave the machine code alone. Every other one, known or not, is in the key.
_HARMLESS_SETTINGS = ("CACHE", "COLOR", "CUDA", "DISABLE_PERFORMANCE_WARNINGS", "THREAD")
_PLAIN_TYPES = (NoneType, EllipsisType, bool, int, float, complex, str, bytes, range)


class UndescribableError(Exception):
    """A kernel uses a value whose changes the key would not notice."""


def key_of(dispatcher: Any, argument_types: Any, codegen: Any) -> str:
    """32 hex digits. Call it under numba's compiler lock. It may raise `UndescribableError`."""
    versions = sys.version, llvmlite.__version__, numba.__version__, np.__version__
    settings = sorted(
        (name, repr(value))
        for name, value in vars(numba.config).items()
        if name.isupper() and not any(word in name for word in _HARMLESS_SETTINGS)
    )
    machine = repr((versions, codegen.magic_tuple(), settings))
    return _digest(machine, _describe(tuple(argument_types)), _describe(dispatcher))


def _digest(*parts: str) -> str:
    return blake2b(repr(parts).encode(), digest_size=16).hexdigest()


def _describe(value: Any) -> str:
    """Text that changes whenever the value would compile to something else."""
    if type(value) in _PLAIN_TYPES or isinstance(value, np.dtype | np.ufunc):
        return repr(value)
    if isinstance(value, Enum):
        return _digest(_describe(type(value)), value.name or "", _describe(value.value))
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return _digest(repr((type(value), value.dtype, value.shape)), value.tobytes().hex())
    if isinstance(value, tuple):
        return _digest(_describe(type(value)), *map(_describe, value))
    if isinstance(value, frozenset):
        return _digest("frozenset", *sorted(map(_describe, value)))
    if isinstance(value, slice):  # from Python 3.14 on, the `1:` of `a[1:]` is one constant
        return _digest("slice", _describe((value.start, value.stop, value.step)))
    if isinstance(value, numba.types.Type):
        return _describe_numba_type(value)
    if isinstance(value, type):
        return _describe_class(value)
    if hasattr(value, "py_func"):  # a kernel or a step
        options = _items(value.targetoptions), _items(value.locals)
        return _digest(_describe_function(value.py_func, is_compiled=True), _describe(options))
    if hasattr(value, "_defn"):  # an intrinsic
        options = _items(value._ctor_kwargs), value._prefer_literal
        return _digest(_describe_function(value._defn, is_compiled=False), _describe(options))
    if callable(value) and hasattr(value, "__qualname__") and _is_library(value.__module__):
        return f"{value.__module__}.{value.__qualname__}"
    raise UndescribableError(f"a value of type {type(value).__name__}")


def _items(options: dict[str, Any] | None) -> tuple[Any, ...]:
    """Options in a fixed order. `fastmath` may be a set of flags."""
    return tuple(
        (name, frozenset(value) if isinstance(value, set) else value)
        for name, value in sorted((options or {}).items())
    )


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


@cache  # most kernels take the same large tuples
def _describe_numba_type(kind: Any) -> str:
    if isinstance(kind, numba.types.Dispatcher):
        return _describe(kind.dispatcher)
    # A named tuple's type prints without its fields' names, and an enum's without its values.
    members = tuple(getattr(kind, "types", ())) if isinstance(kind, numba.types.BaseTuple) else ()
    return _digest(str(kind), _describe((members, getattr(kind, "instance_class", None))))


def _describe_class(kind: Any) -> str:
    name = f"{kind.__module__}.{kind.__qualname__}"
    if issubclass(kind, Enum):
        values = tuple((label, member.value) for label, member in kind.__members__.items())
        return _digest(name, repr(issubclass(kind, int)), _describe(values))
    if hasattr(kind, "_fields"):
        return _digest(name, _describe((kind._fields, _items(kind._field_defaults))))
    if issubclass(kind, numba.types.Type) and not _is_library(kind.__module__):
        # Its layout is registered with numba elsewhere in its file, so the whole file counts.
        return _digest(name, Path(str(sys.modules[kind.__module__].__file__)).read_bytes().hex())
    if _is_library(kind.__module__):
        return name
    raise UndescribableError(f"the class {name}")


_described: dict[FunctionType, str] = {}
_callers: list[FunctionType] = []  # the functions that are being described, outermost first


def _describe_function(function: FunctionType, is_compiled: bool) -> str:
    """`is_compiled` is false for Python that writes machine code: an intrinsic and its helpers."""
    if _callers and function is _callers[-1]:
        return "itself"
    if function in _callers:
        raise UndescribableError(f"a circle of calls through {function.__qualname__}")
    if function not in _described:
        _callers.append(function)
        try:
            _described[function] = _digest(*_function_parts(function, is_compiled))
        finally:
            _callers.pop()
    return _described[function]


def _function_parts(function: FunctionType, is_compiled: bool) -> Iterator[str]:
    yield f"{function.__module__}.{function.__qualname__}"
    if _is_library(function.__module__):
        return
    yield _describe((function.__defaults__, _items(function.__kwdefaults__)))
    codes = list(_with_inner_functions(function.__code__))
    for code in codes:
        parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        yield repr((code.co_code, code.co_exceptiontable, code.co_names, parameters))
        for constant in code.co_consts:
            is_left_out = constant is function.__doc__ or isinstance(constant, CodeType)
            yield _describe(None if is_left_out else constant)
    names = list(dict.fromkeys(name for code in codes for name in code.co_names))
    for cell in function.__closure__ or ():
        yield from _describe_used(cell.cell_contents, names, is_compiled)
    for name in filter(function.__globals__.__contains__, names):
        try:
            yield from _describe_used(function.__globals__[name], names, is_compiled)
        except UndescribableError as error:
            # Attributes are among the names too. Telling them apart is slow, so it is left to here.
            if any(_loads_global(code, name) for code in codes):
                raise UndescribableError(f"{name}, which is or uses {error}") from None


def _with_inner_functions(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner_functions(constant)


def _describe_used(value: Any, names: list[str], is_compiled: bool) -> Iterator[str]:
    """A value from outside a function. Of a module, what the function has `names` for."""
    if isinstance(value, ModuleType):
        yield value.__name__
        if not _is_library(value.__name__):
            for name in filter(vars(value).__contains__, names):
                others = [other for other in names if other != name]
                yield from _describe_used(vars(value)[name], others, is_compiled)
    elif isinstance(value, FunctionType) and not is_compiled:
        yield _describe_function(value, is_compiled=False)
    else:
        yield _describe(value)


def _loads_global(code: CodeType, name: str) -> bool:
    instructions = dis.get_instructions(code)
    return any(each.opname == "LOAD_GLOBAL" and each.argval == name for each in instructions)
