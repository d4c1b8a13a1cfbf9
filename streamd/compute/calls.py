"""Calling one compiled kernel from another, by its address.

numba copies a function that a kernel calls by name into that kernel, and optimises it again. That
takes seconds for a large one, and the caller must know it in advance. A `Compiled` is passed as an
argument instead, so each kernel is compiled once, and a loop can run any tuple of them.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types

from streamd.compute.kernels import Array

_extending: Any = extending  # its stubs lack most of what is used here
_IS_PLAIN_PYTHON: bool = vars(numba.config)["DISABLE_JIT"]


class Compiled:
    """A kernel that is compiled for the types of these arguments, and takes no others.

    Python calls `run`, which does not look up the arguments' types: with thirty arrays that would
    be 6 of a call's 7 microseconds. So every call must give contiguous arrays of the same dtypes.
    """

    def __init__(self, kernel: Any, *arguments: Any) -> None:
        self.run: Callable[..., Any] = kernel
        if _IS_PLAIN_PYTHON:
            return
        kinds = tuple(map(numba.typeof, arguments))
        if kinds not in kernel.overloads:  # `compile` would wait for any other thread's compiling
            kernel.compile(kinds)
        result = kernel.overloads[kinds]
        self.run, self._numba_type_ = result.entry_point, _CompiledType(result.signature)
        self.address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


_compiled: dict[Hashable, Compiled] = {}


def compiled(kernel: Any, *arguments: Any, variant: Hashable = None) -> Compiled:
    """The kernel for the types of the arguments that were first given with this `variant`."""
    if (key := (kernel, variant)) not in _compiled:
        _compiled[key] = Compiled(kernel, *arguments)
    return _compiled[key]


class _CompiledType(types.Type):
    def __init__(self, signature: Any) -> None:
        self.returns, self.types = signature.return_type, signature.args
        super().__init__(f"Compiled[{signature}]")


@_extending.register_model(_CompiledType)
class _AsAddress(_extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.IntType(64))


@_extending.unbox(_CompiledType)  # type: ignore[untyped-decorator]
def _address_of(kind: Any, compiled: Any, context: Any) -> Any:
    address = context.pyapi.object_getattr_string(compiled, "address")
    value = context.unbox(types.uint64, address)
    context.pyapi.decref(address)
    return value


def _emit_call(context: Any, builder: Any, kernel: Any, arguments: list[Any]) -> Any:
    """The code of one call. `kernel` and each argument are a pair of a value and its type."""
    (address, kind), convention = kernel, context.call_conv
    pairs = zip(arguments, kind.types, strict=True)
    values = [context.cast(builder, value, given, wanted) for (value, given), wanted in pairs]
    shape = convention.get_function_type(kind.returns, kind.types)
    function = builder.inttoptr(address, shape.as_pointer())
    status, result = convention.call_function(builder, function, kind.returns, kind.types, values)
    with builder.if_then(status.is_error, likely=False):
        convention.return_status_propagate(builder, status)
    return result


def _items(builder: Any, value: Any, kind: Any) -> list[Any]:
    return [(builder.extract_value(value, at), each) for at, each in enumerate(kind)]


def _call(typing_context: Any, kernel: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        items = _items(builder, values[1], arguments)
        return _emit_call(context, builder, (values[0], kernel), items)

    return kernel.returns(kernel, arguments), generate


def _call_each(typing_context: Any, calls: Any, shared: Any, results: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(results)(context, builder, values[2]).data
        for at, pair in enumerate(_items(builder, values[0], calls)):
            kernel, own = _items(builder, *pair)
            items = [*_items(builder, values[1], shared), own]
            result = _emit_call(context, builder, kernel, items)
            result = context.cast(builder, result, kernel[1].returns, results.dtype)
            builder.store(result, builder.gep(data, [ir.IntType(64)(at)]))
        return context.get_dummy_value()

    return types.void(calls, shared, results), generate


def call(kernel: Compiled, arguments: tuple[Any, ...]) -> Any:
    """In a kernel, `kernel.run(*arguments)`."""
    return kernel.run(*arguments)


def call_each(
    calls: tuple[tuple[Compiled, Any], ...], shared: tuple[Any, ...], results: Array
) -> None:
    """In a kernel, call each of these with the `shared` arguments and then its own one."""
    for at, (kernel, own) in enumerate(calls):
        results[at] = kernel.run(*shared, own)


if not _IS_PLAIN_PYTHON:
    call, call_each = _extending.intrinsic(_call), _extending.intrinsic(_call_each)
