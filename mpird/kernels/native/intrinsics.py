"""What translated functions need besides arithmetic: calls by address, atomic accesses, and the processor's modes."""

import ctypes
import platform
from typing import Any

from llvmlite import ir

from mpird.kernels.native.building import BIT, INT32, INT64, call, variable
from mpird.kernels.native.translation import intrinsic

_MACHINE = platform.machine().lower()
_IS_X86, _IS_ARM = _MACHINE in ("x86_64", "amd64"), _MACHINE in ("aarch64", "arm64")
# The control bits that treat subnormal numbers as zero. Other processors keep them, at their own speed.
FLUSH_SUBNORMALS = 0x8040 if _IS_X86 else 1 << 24 if _IS_ARM else 0


@intrinsic
def float_mode(builder: ir.IRBuilder) -> Any:
    """The bits that control this thread's rounding and its treatment of subnormal numbers."""
    if not _IS_X86:
        return call(builder, "llvm.aarch64.get.fpcr", INT64) if _IS_ARM else INT64(0)
    mode = variable(builder, INT32)
    call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), mode)
    return builder.zext(builder.load(mode), INT64)


@intrinsic
def set_float_mode(builder: ir.IRBuilder, bits: Any) -> None:
    if _IS_X86:
        mode = variable(builder, INT32)
        builder.store(builder.trunc(bits, INT32), mode)
        call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), mode)
    elif _IS_ARM:
        call(builder, "llvm.aarch64.set.fpcr", ir.VoidType(), bits)


@intrinsic
def call_function(builder: ir.IRBuilder, address: Any, *arguments: Any) -> Any:
    """Call a C function that takes integers or addresses. The result means something only if it returns an int."""
    kind = ir.FunctionType(INT32, [INT64] * len(arguments))
    return builder.sext(builder.call(builder.inttoptr(address, kind.as_pointer()), arguments), INT64)


@intrinsic
def copy_bytes(builder: ir.IRBuilder, target: Any, source: Any, count: Any) -> None:
    pointers = (builder.inttoptr(address, ir.IntType(8).as_pointer()) for address in (target, source))
    call(builder, "llvm.memcpy.p0.p0.i64", ir.VoidType(), *pointers, count, BIT(0))


@intrinsic
def atomic_load(builder: ir.IRBuilder, address: Any) -> Any:
    return builder.load_atomic(builder.inttoptr(address, INT64.as_pointer()), "seq_cst", 8)


@intrinsic
def publish(builder: ir.IRBuilder, address: Any, value: Any) -> None:
    """Store a number so that whoever loads it also sees all that was stored before it."""
    builder.store_atomic(value, builder.inttoptr(address, INT64.as_pointer()), "release", 8)


@intrinsic
def atomic_add(builder: ir.IRBuilder, address: Any, value: Any) -> Any:
    """Add to a number that other threads change too, and give it as it was before."""
    return builder.atomic_rmw("add", builder.inttoptr(address, INT64.as_pointer()), value, "seq_cst")


@intrinsic
def pause(builder: ir.IRBuilder) -> None:
    """Tell the processor that this is a loop which waits."""
    if _IS_X86 or _IS_ARM:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "pause" if _IS_X86 else "isb", "", [], side_effect=True)


def library_function(name: str) -> int:
    """The address of a function of the C library, or 0 if this process has none of that name."""
    function = getattr(ctypes.CDLL(None), name, None)
    return ctypes.cast(function, ctypes.c_void_p).value or 0 if function else 0
