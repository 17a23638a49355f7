"""Compiles `engine.core` with numba, to object code.

This runs in a process of its own. It can therefore swap the core's functions for compiled ones, and
the process that simulates never has to import numba at all.
"""

import functools
import gc
import importlib
import inspect
import pkgutil
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import compiler, compiler_machinery, registry, typed_passes, untyped_passes

from epiframe.engine import core, primitives
from epiframe.engine.native import jit
from epiframe.engine.native.numba_support import PRIMITIVES, RecordType, as_intrinsic
from epiframe.engine.records import JobQueue, Resampling, Run, Stepper, Swarm

_ENTRIES: dict[str, tuple[Any, ...]] = {
    "loop.advance": (RecordType(Run), RecordType(Stepper)),
    "loop.seed_run": (RecordType(Run), types.int64, types.int64, types.int64),
    "batch.run_batch": (RecordType(JobQueue),),
    "particles.advance_swarm": (RecordType(Swarm),),
    "particles.cut_at_pause": (RecordType(Run),),
    "particles.branch_run": (RecordType(Run), *[types.int64] * 4),
    "resampling.resample": (RecordType(Resampling),),
}

_context = registry.cpu_target.target_context
# All functions go into one library, which is optimised once. `numba.njit` would optimise and emit
# each function again inside every one of its callers, and take twice as long.
_library = _context.codegen().create_library("engine")
_modules: list[Any] = [_library.create_ir_module("entries")]
_library.add_ir_module = _modules.append


class _Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    """Only the passes that plain loops over numbers need, which take two thirds of the time."""

    def define_pipelines(self) -> list[Any]:
        passes = compiler_machinery.PassManager("engine")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.AnnotateTypes,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            passes.add_pass(step)
        passes.finalize()
        return [passes]


@functools.cache
def _compile(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    flags.error_model, flags.nrt = "numpy", False
    flags.forceinline = function.__name__ in core.ALWAYS_INLINED
    typing = _context.typing_context
    compiled = compiler.compile_extra(
        typing, _context, function, arguments, None, flags, {}, _library, _Pipeline
    )
    if function.__name__ in core.NEVER_INLINED:
        _modules[-1].get_global(compiled.fndesc.mangled_name).attributes.add("noinline")
    return compiled


def _emit_call(builder: Any, compiled: Any, values: Any) -> Any:
    # The status is dropped: nothing in the core raises.
    arguments = builder, compiled.fndesc, compiled.signature, values
    return _context.call_internal_no_propagate(*arguments)[1]


def _callable_from_compiled_code(function: Callable[..., Any]) -> Any:
    def resolve(*arguments: Any) -> tuple[Any, Callable[..., Any]]:
        compiled = _compile(function, tuple(map(types.unliteral, arguments)))
        return compiled.signature, lambda builder, *values: _emit_call(builder, compiled, values)

    return as_intrinsic(resolve, function.__code__.co_argcount)


def _swap_in_compiled_functions() -> None:
    swaps = {getattr(primitives, name): built for name, built in PRIMITIVES.items()}
    found = pkgutil.iter_modules(core.__path__, f"{core.__name__}.")
    for module in [importlib.import_module(entry.name) for entry in found]:
        for name, function in inspect.getmembers(module, inspect.isfunction):
            if function not in swaps:
                swaps[function] = _callable_from_compiled_code(function)
            setattr(module, name, swaps[function])


def _export(module: Any, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    """Wrap a function of the core in one with C's calling convention."""
    kind = ir.FunctionType(ir.VoidType(), [_context.get_value_type(x) for x in arguments])
    wrapper = ir.Function(module, kind, function.__name__)
    builder = ir.IRBuilder(wrapper.append_basic_block())
    _emit_call(builder, _compile(function, arguments), wrapper.args)
    builder.ret_void()


def _mark_what_cannot_overlap(module: Any) -> None:
    """Tell LLVM that floats, integers and pointers never share memory.

    It could otherwise keep no field of a record in a register while a loop writes to an array.
    """
    root, start = module.add_metadata(["engine"]), ir.IntType(64)(0)
    for block in (block for function in module.functions for block in function.blocks):
        for instruction in block.instructions:
            if name := _type_accessed(instruction):
                node = module.add_metadata([name, root, start])
                instruction.set_metadata("tbaa", module.add_metadata([node, node, start]))


def _type_accessed(instruction: Any) -> str | None:
    if not isinstance(instruction, (ir.LoadInstr, ir.StoreInstr)):
        return None
    kind = (instruction if isinstance(instruction, ir.LoadInstr) else instruction.operands[0]).type
    kind = kind.element if isinstance(kind, ir.VectorType) else kind
    if isinstance(kind, ir.PointerType):
        return "pointer"
    return str(kind) if isinstance(kind, (ir.DoubleType, ir.IntType)) else None


def build(_: bytes) -> bytes:
    """Return the engine as object code that needs nothing but the C maths library."""
    gc.disable()  # a fifth of the time, in a process that is about to end
    entries = {}
    for path, arguments in _ENTRIES.items():
        module, name = path.split(".")
        entries[getattr(importlib.import_module(f"{core.__name__}.{module}"), name)] = arguments
    _swap_in_compiled_functions()
    for function, arguments in entries.items():
        _export(_modules[0], function, arguments)

    for module in _modules:
        _mark_what_cannot_overlap(module)
    linked = llvm.parse_assembly(str(_modules[0]))
    for other in _modules[1:]:
        linked.link_in(llvm.parse_assembly(str(other)))
    for helper in dict.fromkeys(_library._linking_libraries):  # numba's own min, max and so on
        if helper is not _library:
            linked.link_in(helper._get_module_for_linking(), preserve=True)
    exported = [function.__name__ for function in entries]
    for symbol in [*linked.functions, *linked.global_variables]:
        if not symbol.is_declaration and symbol.name not in exported:
            symbol.linkage = "internal"
    machine = jit.target_machine()
    jit.optimise(linked, machine, is_engine=True)
    needed = [f.name for f in linked.functions if f.name.startswith(("numba_", "Py", "NRT", "_Z"))]
    if missing := [name for name in needed if linked.get_function(name).is_declaration]:
        raise RuntimeError(f"The engine must stand alone, but calls {missing}.")
    return bytes(machine.emit_object(linked))
