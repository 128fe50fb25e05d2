"""Compile a kernel as a mere part of the entry that calls it, which is three times as quick.

This overrides private parts of Numba's compiler, so `jit` uses it only with the releases that it
has been tested with. ``tests/test_internals.py`` names the release that changes one of those parts.
"""

import copy
from collections.abc import Callable
from typing import Any

import numba
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager
from numba.core.types.misc import unliteral


class _Unfinished(JITCodeLibrary):
    """Code that is optimised and assembled only as a part of the entry that calls it.

    Numba does both again at every level of calls, which takes three times as long.
    """

    @property
    def codegen(self) -> Any:
        # There is no machine code to hand a Python environment to.
        detached = copy.copy(self._codegen)
        detached.set_env = lambda *_: None
        return detached

    def _optimize_functions(self, ll_module: Any) -> None:
        # Numba also sets up its passes for every function that is only declared.
        ll_module.data_layout = self._codegen._data_layout  # noqa: SLF001
        for function in ll_module.functions:
            if not function.is_declaration:
                manager, builder = self._codegen._function_pass_manager()  # noqa: SLF001
                manager.run(function, builder)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,
    untyped_passes.InlineInlinables,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _PartCompiler(Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _Unfinished(self.state.targetctx.codegen(), "part")
        # Kernels are plain loops, and Numba's other passes would double the time of the front end.
        manager = PassManager("part")
        for each in _PASSES:
            manager.add_pass(each, each.name())
        manager.finalize()
        return [manager]


def compile_part(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Compile a function that only compiled code may call."""
    # Without the runtime a kernel cannot allocate, and taking a row of an array is free.
    part = {"_nrt": False, "no_cpython_wrapper": True, "pipeline_class": _PartCompiler}
    compiled = numba.njit(**(part | options))(function)
    # Numba would compile a callee once more for every constant that it is called with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return compiled
