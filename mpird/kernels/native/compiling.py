"""From LLVM instructions to machine code, and from machine code to an address that can be called."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from llvmlite import ir

from mpird.kernels.machine import target
from mpird.kernels.native.intrinsics import library_function

# Loaded code lives as long as its engine does, and a kernel may be called until the process ends.
_engines: list[Any] = []


class MachineCode(NamedTuple):
    symbol: str
    """The name of the function to call."""
    object_file: bytes
    stands_alone: bool = True
    """Whether it needs only the C library, so that a process which has not imported numba can load it."""


def _target_machine() -> Any:
    """The processor, with the options that numba has for it."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    triple, name, features = target()
    relocation = "static" if triple.startswith("x86") else "pic" if triple.startswith("powerpc") else "default"
    return llvm.Target.from_triple(triple).create_target_machine(name, features, 2, relocation, "jitdefault", jit=True)


def with_llvm(function: ir.Function, vectorises: bool = False) -> MachineCode:
    """Compile a translated function. Unrolling its loops, or vectorising them needlessly, would only take time."""
    machine = _target_machine()
    function.module.triple, function.module.data_layout = target()[0], str(machine.target_data)
    module = llvm.parse_assembly(str(function.module))
    module.verify()
    options = llvm.create_pipeline_tuning_options(2)
    options.loop_vectorization, options.loop_unrolling, options.slp_vectorization = vectorises, False, False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return MachineCode(function.name, machine.emit_object(module))


def with_numba(emit: Callable[[ir.IRBuilder, Any], None]) -> MachineCode:
    """Compile a tuned kernel, whose body `emit` writes when it is given a builder and a pointer to the task.

    numba is imported only here, so a run that compiles no such kernel is spared half a second and some hundred files.
    """
    import numba
    from numba.extending import intrinsic

    @intrinsic
    def body(_: Any, task: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            emit(builder, arguments[0])
            return context.get_dummy_value()

        return numba.void(task), generate

    @numba.cfunc(numba.void(numba.types.CPointer(numba.int64)))
    def kernel(task: Any) -> None:
        body(task)

    # Unless it has been optimised away, numba's path for exceptions calls into numba's own library.
    called = re.findall(r"^declare [^@]*@(?!llvm\.)(\w+)", kernel.inspect_llvm(), re.MULTILINE)
    _, _, (object_file, _) = kernel._library.serialize_using_object_code()
    return MachineCode(kernel.native_name, object_file, all(map(library_function, called)))


def load(code: MachineCode) -> int:
    """Link the code into this process, and give its function's address."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
    engine.finalize_object()
    _engines.append(engine)
    return engine.get_function_address(code.symbol)
