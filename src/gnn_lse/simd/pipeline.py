"""Numba's compiler, less the work that our kernels do not need. It shortens the wait of a first run.

Numba treats every function as one that Python may call: it optimises the function with all its callees, and
makes machine code for it. For a deep tree of calls, that is done again at each level. Here it is done once,
for the kernel at the top.

The libraries below override private methods of Numba's. If a release of Numba renames one, the override is
simply not called, and compiling takes as long as it would without this file.
"""

from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_UNUSED_PASS = "nopython_rewrites"  # it fuses expressions of whole arrays, and kernels have none


class _KernelLibrary(JITCodeLibrary):
    """The code of a function that Python calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        passes, builder = self._codegen._function_pass_manager()
        for function in module.functions:
            if not function.is_declaration:
                passes.run(function, builder)


class _LinkOnlyLibrary(_KernelLibrary):
    """The code of a function that is only ever linked into a kernel, and so needs no machine code."""

    def _optimize_final_module(self) -> None:
        module = self._final_module
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"  # which may be dropped if nothing calls it
        self._shared_module = module.clone()  # what its callers link
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(module, self._codegen._pass_builder())


class LeanCompiler(Compiler):
    """The `pipeline_class` of all our compiled functions."""

    def compile_extra(self, function: Any) -> Any:
        return super().compile_extra(function)

    # Python keeps its frames in chunks of 16 kB, and Numba's deep recursion makes it map and unmap one some
    # 80,000 times. A frame of half a megabyte gets a chunk of twice that, with room for all the calls below.
    compile_extra.__code__ = compile_extra.__code__.replace(co_stacksize=2**16)

    def define_pipelines(self) -> list[Any]:
        state = self.state
        library = _LinkOnlyLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [each for each in pipeline.passes if each[0].name() != _UNUSED_PASS]
            pipeline.finalize()
        return pipelines
