"""Turns LLVM assembly or object code into functions in this process, with numba's llvmlite."""

import contextlib
import ctypes
import functools
import sys
from typing import Any

import attrs
import llvmlite.binding as llvm

# What LLVM may turn the maths of the engine and of models into.
_C_MATHS = (
    *("exp", "exp2", "expm1", "ldexp", "log", "log2", "log10", "log1p", "pow", "sqrt", "cbrt"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "hypot"),
    *("floor", "ceil", "trunc", "round", "fmod", "erf", "erfc", "lgamma", "tgamma"),
)


@attrs.frozen
class Library:
    """Machine code in memory. Its addresses are good for as long as it is kept."""

    _engine: Any

    def address(self, name: str) -> int:
        """Return where a function starts."""
        if not (address := int(self._engine.get_function_address(name))):
            raise LookupError(f"the machine code has no function {name}")
        return address


def system() -> str:
    """Name this process's architecture, operating system and calling convention."""
    return str(llvm.get_process_triple())


@functools.cache
def _prepare() -> None:
    """Make this process ready to run machine code, or raise if its security settings forbid it."""
    llvm.check_jit_execution()
    if sys.platform == "win32":
        _bind_maths("ucrtbase")


def _bind_maths(library: str) -> None:
    """Use the C library that Python does. LLVM would find msvcrt, which rounds differently."""
    with contextlib.suppress(OSError):
        runtime = ctypes.CDLL(library)
        for name in filter(functools.partial(hasattr, runtime), _C_MATHS):
            llvm.add_symbol(name, ctypes.cast(getattr(runtime, name), ctypes.c_void_p).value)


@functools.cache
def processor() -> tuple[str, str]:
    """Return the name and features of this machine's processor."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def target_machine() -> Any:
    """Describe this machine to LLVM."""
    _prepare()
    name, features = processor()
    target = llvm.Target.from_triple(system())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu=name, features=features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


def optimise(module: Any, machine: Any, *, is_engine: bool) -> None:
    """Optimise in place. The engine has its own vectors; a model's loops over groups do not."""
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization, options.slp_vectorization = not is_engine, False
    options.loop_unrolling = options.loop_interleaving = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)


@functools.lru_cache(maxsize=256)
def compile_assembly(text: str) -> Library:
    """Compile a model's routines. The same text is compiled only once."""
    machine = target_machine()
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    if " phi " in text:  # straight-line code gains nothing from the optimiser
        optimise(module, machine, is_engine=False)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return Library(engine)


def load_object(code: bytes) -> Library:
    """Link object code that was compiled for this machine."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return Library(engine)
