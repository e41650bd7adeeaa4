"""Compiles LLVM text for this processor, through the disk cache, and loads it."""

import functools
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from numba.core import config
from numba.core.compiler_lock import global_compiler_lock

from pkmodels.native.cache import cached_bytes


@functools.cache
def processor() -> tuple[str, str, str]:
    """The target triple, name and features of the processor to compile for. Numba's settings override the host's."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some platforms tell only the processor's name
        features = ""
    name = config.CPU_NAME or llvm.get_host_cpu_name()
    chosen = config.CPU_FEATURES
    return llvm.get_process_triple(), name, features if chosen is None else chosen


def register_width() -> int:
    """How many doubles a vector register is taken to hold.

    It is never under 4, because processors with narrower registers have enough of them to make up for it.
    """
    return 8 if "+avx512f" in processor()[2].split(",") else 4


def _target_machine() -> Any:
    triple, name, features = processor()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, opt=2, reloc=relocation, jit=True)


def _optimised(text: str, machine: Any) -> Any:
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_instruction_combine_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2)))
    return module


def assembly(text: str) -> str:
    """The machine code of `text`, for reading."""
    with global_compiler_lock:
        machine = _target_machine()
        return machine.emit_assembly(_optimised(text, machine))


class MachineCode:
    """Loaded functions. Their addresses are valid while this object lives."""

    def __init__(self, text: str) -> None:
        # LLVM's context is shared with Numba, and is not thread-safe.
        with global_compiler_lock:
            machine = _target_machine()
            key = "\n".join([llvmlite.__version__, *processor(), text])
            code = cached_bytes(key, lambda: machine.emit_object(_optimised(text, machine)))
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        return self._engine.get_function_address(name)


@functools.lru_cache(maxsize=8)  # An analysis binds one model to many regimens.
def loaded(text: str) -> MachineCode:
    return MachineCode(text)
