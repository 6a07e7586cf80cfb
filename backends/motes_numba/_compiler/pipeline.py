"""A short pipeline of Numba's passes that ends in LLVM modules, and their object code.

`numba.njit` would optimise and load each function alone, after passes for features of Python that
this code never uses. Leaving those out lets a small model compile in a fraction of a second.
"""

from __future__ import annotations

import contextlib
import functools
import gc
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from llvmlite import binding as llvm
from numba.core import codegen, compiler, lowering, typed_passes, typing, untyped_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.registry import cpu_target

from motes_numba._compiler.primitives import define_primitives
from motes_numba._compiler.routines import define_routines, signatures
from motes_numba._compiler.types import NOTHING, from_annotation
from motes_numba._machine import target_machine
from motes_numba._runtime import vocabulary
from motes_numba._runtime.records import Frame


@functools.cache
def _chosen(operation: Any, signature: Any) -> tuple[Any, Any]:
    context = cpu_target.target_context
    function = context.typing_context.resolve_value_type(operation)
    return function, function.get_call_type(context.typing_context, signature.args, {})


class _Lower(lowering.Lower):  # type: ignore[misc]
    def lower_binop(self, result_type: Any, expr: Any, operation: Any) -> Any:
        """Numba would work out the types again, up to four times."""
        signature = self.fndesc.calltypes[expr]
        args = [
            self.context.cast(self.builder, self.loadvar(var.name), self.typeof(var.name), kind)
            for var, kind in zip((expr.lhs, expr.rhs), signature.args, strict=True)
        ]
        value = self.context.get_function(*_chosen(operation, signature))(self.builder, args)
        return self.context.cast(self.builder, value, signature.return_type, result_type)

    def incref(self, kind: Any, value: Any) -> None:
        """Nothing here is allocated, so there are no references to count."""

    decref = incref


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "motes_lowering"
    lowering_class = _Lower


_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    typed_passes.NopythonTypeInference,
    typed_passes.AnnotateTypes,
    _Lowering,
    typed_passes.NoPythonBackend,
)


class _ShortCompiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        manager = PassManager("motes")
        for step in _PASSES:
            manager.add_pass(step, step.name())
        manager.finalize()
        return [manager]


class _RememberingTypes(typing.Context):  # type: ignore[misc]
    """Numba tries every meaning of an operator each time that it meets one. Once is enough."""

    def __init__(self) -> None:
        self._resolved: dict[Any, Any] = {}
        super().__init__()

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        key = (function, tuple(args))
        if key not in self._resolved:
            self._resolved[key] = super().resolve_function_type(function, args, keywords)
        return self._resolved[key]


class _Collector(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Keeps the text of the modules that Numba makes, in place of compiling them."""

    def __init__(self) -> None:
        super().__init__(cpu_target.target_context.codegen(), "motes")
        self.own = ""
        self.needed: dict[Any, str] = {}

    def add_ir_module(self, module: Any) -> None:
        self.own = str(module)

    def add_linking_library(self, library: Any) -> None:
        if library not in self.needed:
            self.needed[library] = library.get_llvm_str()


with global_compiler_lock:
    define_primitives()
    define_routines()
    _TYPES = _RememberingTypes()


def _lower(function: Callable[..., Any], signature: Any, symbol: str, collector: _Collector) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model = "numpy"
    flags.forceinline = function.__name__.startswith("_")
    result = compiler.compile_extra(
        _TYPES,
        cpu_target.target_context,
        function,
        signature.args,
        signature.return_type,
        flags,
        {},
        library=collector,
        pipeline_class=_ShortCompiler,
    )
    module = llvm.parse_assembly(collector.own)
    module.get_function(result.fndesc.mangled_name).name = symbol
    return module


@contextlib.contextmanager
def _rare_collection() -> Iterator[None]:
    """Numba makes so many objects that collecting them as usual takes a large share of its time."""
    before = gc.get_threshold()
    gc.set_threshold(max(before[0], 200_000) if before[0] else 0)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _object_code(functions: Iterable[tuple[Callable[..., Any], Any, str]], effort: int) -> bytes:
    """Compile functions, each with its signature and symbol. Those named `_...` stay hidden."""
    machine, exported = target_machine(effort), set()
    whole = llvm.parse_assembly("")
    with global_compiler_lock, _rare_collection():
        collector = _Collector()
        for function, signature, symbol in functions:
            whole.link_in(_lower(function, signature, symbol, collector))
            if not function.__name__.startswith("_"):
                exported.add(symbol)
    for text in collector.needed.values():
        whole.link_in(llvm.parse_assembly(text))
    whole.triple, whole.data_layout = machine.triple, str(machine.target_data)
    for defined in (*whole.functions, *whole.global_variables):
        if not defined.is_declaration and defined.name not in exported:
            defined.linkage = "internal"
    whole.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=effort)
    options.loop_unrolling = options.loop_vectorization = effort > 1
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(whole, builder)
    return bytes(machine.emit_object(whole))


def compile_runtime() -> bytes:
    versions = (
        (routine, signature, symbol)
        for routine in vocabulary.ROUTINES
        for symbol, signature in signatures(routine).items()
    )
    return _object_code(versions, effort=2)


def compile_kernel(source: str, symbols: dict[str, str]) -> bytes:
    """Compile the functions of generated `source`, each under its symbol."""
    namespace: dict[str, Any] = {"__name__": "motes_kernel"}
    exec(compile(source, "<motes kernel>", "exec"), namespace)
    signature = NOTHING(from_annotation(Frame))
    return _object_code(((namespace[name], signature, symbols[name]) for name in symbols), effort=1)
