"""Turns LLVM assembly or object code into functions in this process, with numba's llvmlite."""

import functools
from typing import Any

import attrs
import llvmlite.binding as llvm


@attrs.frozen
class Library:
    """Machine code in memory. Its addresses are good for as long as it is kept."""

    _engine: Any

    def address(self, name: str) -> int:
        """Return where a function starts."""
        return int(self._engine.get_function_address(name))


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
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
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
