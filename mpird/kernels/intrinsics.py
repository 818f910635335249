"""The few things that the compiled loop needs and numba does not have."""

import ctypes
import platform
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_MACHINE = platform.machine().lower()
_IS_X86, _IS_ARM = _MACHINE in ("x86_64", "amd64"), _MACHINE in ("aarch64", "arm64")
# The control bits that treat subnormal numbers as zero. Other processors keep them, at their own speed.
FLUSH_SUBNORMALS = 0x8040 if _IS_X86 else 1 << 24 if _IS_ARM else 0


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def float_mode(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not _IS_X86:
            return _call(builder, "llvm.aarch64.get.fpcr", _INT64) if _IS_ARM else _INT64(0)
        slot = cgutils.alloca_once(builder, _INT32)
        _call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), slot)
        return builder.zext(builder.load(slot), _INT64)

    return numba.int64(), generate


@intrinsic
def set_float_mode(_: Any, mode: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if _IS_X86:
            slot = cgutils.alloca_once_value(builder, builder.trunc(arguments[0], _INT32))
            _call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), slot)
        elif _IS_ARM:
            _call(builder, "llvm.aarch64.set.fpcr", ir.VoidType(), arguments[0])
        return context.get_dummy_value()

    return numba.void(numba.int64), generate


@intrinsic
def call_kernel(_: Any, address: Any, task: Any) -> Any:
    """Call the function at an address with a pointer to a record."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [arguments[1].type])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [arguments[1]])
        return context.get_dummy_value()

    return numba.void(numba.int64, task), generate


@intrinsic
def pointer_at(_: Any, address: Any, like: Any) -> Any:
    """An address as a pointer to elements of the kind that an array has."""
    pointer = numba.types.CPointer(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(numba.int64, like), generate


@intrinsic
def call_function(_: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """Call a C function that returns an int, with integers or addresses. One that takes fewer ignores the rest."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_INT32, [_INT64] * 3)
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return numba.int32(*[numba.int64] * 4), generate


@intrinsic
def record_at(_: Any, address: Any, dtype: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(dtype.dtype))

    return dtype.dtype(numba.int64, dtype), generate


@intrinsic
def copy_bytes(_: Any, target: Any, source: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = (builder.inttoptr(address, cgutils.voidptr_t) for address in arguments[:2])
        cgutils.raw_memcpy(builder, *pointers, arguments[2], 1)
        return context.get_dummy_value()

    return numba.void(*[numba.int64] * 3), generate


@intrinsic
def atomic_load(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(arguments[0], _INT64.as_pointer()), "seq_cst", 8)

    return numba.int64(numba.int64), generate


@intrinsic
def publish(_: Any, address: Any, value: Any) -> Any:
    """Store a number so that whoever loads it also sees all that was stored before it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store_atomic(arguments[1], builder.inttoptr(arguments[0], _INT64.as_pointer()), "release", 8)
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.int64), generate


@intrinsic
def atomic_add(_: Any, address: Any, value: Any) -> Any:
    """Gives the number as it was before."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", builder.inttoptr(arguments[0], _INT64.as_pointer()), arguments[1], "seq_cst")

    return numba.int64(numba.int64, numba.int64), generate


@intrinsic
def pause(_: Any) -> Any:
    """Tell the processor that this is a loop which waits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if _IS_X86 or _IS_ARM:
            builder.asm(ir.FunctionType(ir.VoidType(), []), "pause" if _IS_X86 else "isb", "", [], side_effect=True)
        return context.get_dummy_value()

    return numba.void(), generate


# For functions that allocate nothing. Counting references to their arguments would cost more than a small box.
inner = numba.njit(_nrt=False, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def library_function(name: str) -> int:
    """The address of one of the C library's."""
    return ctypes.cast(getattr(ctypes.CDLL(None), name), ctypes.c_void_p).value or 0
