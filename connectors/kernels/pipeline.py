"""numba's compiler, without the work that it would throw away.

Kernels here are many small steps that hand on large named tuples of arrays. numba would take each
tuple apart at every call, copy it to the stack, and make machine code of every step, only to inline
it afterwards. The changes below rest on its private parts, and make compiling 1.5 times as fast.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

from numba.core import codegen, compiler, ir, lowering, typed_passes, types
from numba.core.compiler_machinery import register_pass
from numba.core.datamodel import models
from numba.extending import register_model

_Library: Any = codegen.JITCodeLibrary
_Lower: Any = lowering.Lower
_Compiler: Any = compiler.CompilerBase


class _WholeTuple(types.NamedTuple):
    """A named tuple that is passed as one value."""


@register_model(_WholeTuple)
class _WholeTupleModel(models.TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    def from_argument(self, builder: Any, value: Any) -> Any:
        return value


def passed_whole(kind: Any) -> Any:
    """The numba type, with each named tuple in it passed as one value."""
    if type(kind) is types.NamedTuple:
        return _WholeTuple(tuple(map(passed_whole, kind)), kind.instance_class)
    if type(kind) is types.NamedUniTuple:
        return types.NamedUniTuple(passed_whole(kind.dtype), kind.count, kind.instance_class)
    return kind


def widen_calls(dispatcher: Any) -> None:
    """Have compiled callers pass constants and int32 as int64, so that one version serves all."""
    template = dispatcher.get_call_template

    def widened(kind: Any) -> Any:
        return types.int64 if kind == types.int32 else types.unliteral(kind)

    dispatcher.get_call_template = lambda args, kws: template(tuple(map(widened, args)), kws)


class _LeanLower(_Lower):
    """Without reference counts nothing is freed, and a name that is set once needs no slot."""

    def pre_lower(self) -> None:
        super().pre_lower()
        self._is_lean = not self.context.enable_nrt
        self._values: dict[str, Any] = {}
        names = {
            label: [statement.target.name for statement in block.find_insts(ir.Assign)]
            for label, block in self.blocks.items()
        }
        times = Counter(name for block in names.values() for name in block)
        self._constant = {name for name in names[min(names)] if times[name] == 1 and self._is_lean}

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._constant:
            self._values[name] = value
        else:
            super().storevar(value, name, argidx)

    def loadvar(self, name: str) -> Any:
        return self._values[name] if name in self._constant else super().loadvar(name)

    def delvar(self, name: str) -> None:
        if not self._is_lean:
            super().delvar(name)


@register_pass(mutates_CFG=True, analysis_only=False)
class _LeanLowering(typed_passes.NativeLowering):
    _name = "streamd_lowering"

    @property
    def lowering_class(self) -> Any:
        return _LeanLower


class _KernelLibrary(_Library):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _LeanLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        """numba's first round of passes only prepares for pruning reference counts."""
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _StepLibrary(_KernelLibrary):
    """It stays as it was lowered, until a kernel inlines it."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class KernelCompiler(_Compiler):
    """A `pipeline_class` for `numba.njit`."""

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_LeanLowering if each is typed_passes.NativeLowering else each, description)
            for each, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        state, is_step = self.state, self.state.flags.no_cpython_wrapper
        kind = _StepLibrary if is_step else _KernelLibrary if state.flags.nrt else _LeanLibrary
        state.library = library = kind(state.targetctx.codegen(), function.__qualname__)
        library.enable_object_caching()
        state.flags.no_compile = is_step
        result = super().compile_extra(function)
        if is_step:  # numba files a function under its entry point: a built-in of its own
            result = result._replace(entry_point=library.__sizeof__)
            result.target_context.insert_user_function(result.entry_point, result.fndesc, [library])
        return result
