"""One graph operation as LLVM instructions on a vector.

No fast-math flag is set. A product is fused into the sum that uses it by the graph's shape alone,
so every lane, tile and rank rounds alike.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils

from mpird.expressions.graph import Node
from mpird.kernels.lookup import lookup_function
from mpird.kernels.machine import has_feature

binding.initialize_native_asmparser()
INT32, INT64 = ir.IntType(32), ir.IntType(64)
_INSTRUCTIONS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv", "negative": "fneg"}
# A product that no sum may fuse.
_INSTRUCTIONS["product"] = "fmul"
_INTRINSICS = {"abs": "fabs", "round": "rint", **{n: n for n in ("sqrt", "floor", "ceil", "minimum", "maximum")}}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
# Rare in kinetics, so the C library computes them lane by lane.
_LIBRARY = ("asin", "acos", "atan", "atan2", "erf", "erfc")


class Arithmetic:
    def __init__(self, builder: ir.IRBuilder, dtype: np.dtype, width: int) -> None:
        self.builder, self.dtype, self.width = builder, dtype, width
        self.real = ir.DoubleType() if dtype == np.float64 else ir.FloatType()
        self.vector = ir.VectorType(self.real, width)
        self.bits = ir.VectorType(ir.IntType(8 * dtype.itemsize), width)
        self.suffix = f"v{width}f{8 * dtype.itemsize}"
        self._has_align = width * dtype.itemsize == 64 and has_feature("avx512f")

    def splat(self, scalar: Any) -> Any:
        kind = ir.VectorType(scalar.type, self.width)
        first = self.builder.insert_element(ir.Constant(kind, ir.Undefined), scalar, INT32(0))
        return self.builder.shuffle_vector(first, first, self.lanes([0] * self.width))

    def lanes(self, numbers: Sequence[int], kind: Any = INT32) -> Any:
        return ir.Constant(ir.VectorType(kind, len(numbers)), list(numbers))

    def constant(self, value: float) -> Any:
        with np.errstate(over="ignore"):
            return ir.Constant(self.vector, [float(self.dtype.type(value))] * self.width)

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)

    def align_stack(self) -> None:
        """Without a vector on the stack, LLVM leaves it unaligned, and each spill may straddle two cache lines."""
        slot = cgutils.alloca_once(self.builder, self.vector)
        slot.align = self.width * self.dtype.itemsize
        self.builder.asm(ir.FunctionType(ir.VoidType(), [slot.type]), "", "r", [slot], side_effect=True)

    def prefetch(self, pointer: Any) -> None:
        """Ask for data, to be read, in the first cache. An address that holds nothing does no harm."""
        self.call("llvm.prefetch.p0", ir.VoidType(), pointer, INT32(0), INT32(3), INT32(1))

    def slide(self, first: Any, second: Any, lanes: int) -> Any:
        """The vector that starts some lanes into `first` and goes on into `second`."""
        if self._has_align:
            # LLVM would permute floats by a table, which takes a register for each distance.
            kind = ir.FunctionType(self.vector, [self.vector] * 2)
            code = f"valign{'q' if self.dtype == np.float64 else 'd'} $${lanes}, $1, $2, $0"
            return self.builder.call(
                ir.InlineAsm(kind, code, "=v,v,v"), [first, second], attrs=("readnone", "nounwind")
            )
        return self.builder.shuffle_vector(first, second, self.lanes(range(lanes, lanes + self.width)))

    def _fused(self, node: Node, value: Callable[[Node], Any]) -> Any:
        """a·b ± c or c ± a·b in one rounding, where the processor can."""
        left, right = node.operands
        product, other = (right, left) if right.operation == "multiply" else (left, right)
        a, b, c = value(product.operands[0]), value(product.operands[1]), value(other)
        if node.operation == "subtract":
            a, c = (self.builder.fneg(a), c) if product is right else (a, self.builder.fneg(c))
        return self.call(f"llvm.fmuladd.{self.suffix}", self.vector, a, b, c)

    def _by_lane(self, name: str, arguments: list[Any]) -> Any:
        builder, double = self.builder, ir.DoubleType()
        result = self.constant(0)
        for lane in map(INT32, range(self.width)):
            wide = [builder.fpext(builder.extract_element(argument, lane), double) for argument in arguments]
            result = builder.insert_element(result, builder.fptrunc(self.call(name, double, *wide), self.real), lane)
        return result

    def _scaled(self, x: Any, whole: Any) -> Any:
        """x·2^whole, for an x near 1. Both ways give the same bits."""
        builder = self.builder
        if self._has_align:
            kind, every = "pd" if self.dtype == np.float64 else "ps", ir.IntType(self.width)(-1)
            return self.call(f"llvm.x86.avx512.mask.scalef.{kind}.512", self.vector, x, whole, x, every, INT32(4))
        limit = 1.1 * np.finfo(self.dtype).maxexp // 1
        for sign, comparison in ((1, ">"), (-1, "<")):
            bound = self.constant(sign * limit)
            whole = builder.select(builder.fcmp_ordered(comparison, whole, bound), bound, whole)
        # In two factors, so that the result overflows and underflows where it should.
        half = self.call(f"llvm.floor.{self.suffix}", self.vector, builder.fmul(whole, self.constant(0.5)))
        for part in (half, builder.fsub(whole, half)):
            x = builder.fmul(x, self._float_part("two_to", part))
        return x

    def _float_part(self, operation: str, x: Any) -> Any:
        builder, info = self.builder, np.finfo(self.dtype)
        bias, places = info.maxexp - 1, ir.Constant(self.bits, [info.nmant] * self.width)
        # Added to 2^nmant, a small whole number sits in the lowest bits.
        magic = 2.0**info.nmant
        if operation == "two_to":
            low_bits = builder.bitcast(builder.fadd(x, self.constant(magic + bias)), self.bits)
            return builder.bitcast(builder.shl(low_bits, places), self.vector)
        bits = builder.bitcast(x, self.bits)
        if operation == "exponent":
            tagged = builder.or_(builder.lshr(bits, places), builder.bitcast(self.constant(magic), self.bits))
            return builder.fsub(builder.bitcast(tagged, self.vector), self.constant(magic + bias))
        fraction = builder.and_(bits, ir.Constant(self.bits, [(1 << info.nmant) - 1] * self.width))
        return builder.bitcast(builder.or_(fraction, builder.bitcast(self.constant(1), self.bits)), self.vector)

    def apply(self, node: Node, value: Callable[[Node], Any]) -> Any:
        """The node's value. `value` gives those of the nodes below it."""
        builder, operation = self.builder, node.operation
        if operation == "constant":
            return self.constant(node.detail)
        if operation in ("add", "subtract") and any(part.operation == "multiply" for part in node.operands):
            return self._fused(node, value)
        arguments = [value(operand) for operand in node.operands]
        if operation == "same":
            return arguments[0]
        if operation in _INSTRUCTIONS:
            return getattr(builder, _INSTRUCTIONS[operation])(*arguments)
        if operation in _INTRINSICS:
            return self.call(f"llvm.{_INTRINSICS[operation]}.{self.suffix}", self.vector, *arguments)
        if operation in _LIBRARY:
            return self._by_lane(operation, arguments)
        if operation == "pieces":
            return self._by_lane(lookup_function(builder.module, node.detail), arguments)
        if operation == "scale":
            return self._scaled(*arguments)
        if operation == "where":
            return builder.select(builder.fcmp_unordered("!=", arguments[0], self.constant(0)), *arguments[1:])
        if operation == "not_equal":
            return builder.select(builder.fcmp_unordered("!=", *arguments), self.constant(1), self.constant(0))
        if operation in _COMPARISONS:
            truth = builder.fcmp_ordered(_COMPARISONS[operation], *arguments)
            return builder.select(truth, self.constant(1), self.constant(0))
        return self._float_part(operation, *arguments)


class Integers:
    """A vector of unsigned 64-bit integers with Python's operators, for the random hash."""

    def __init__(self, builder: ir.IRBuilder, value: Any) -> None:
        self.builder, self.value = builder, value

    def _apply(self, instruction: str, other: "Integers | int") -> "Integers":
        kind = self.value.type
        operand = other.value if isinstance(other, Integers) else ir.Constant(kind, [other] * kind.count)
        return Integers(self.builder, getattr(self.builder, instruction)(self.value, operand))

    def __add__(self, other: "Integers | int") -> "Integers":
        return self._apply("add", other)

    def __mul__(self, other: "Integers | int") -> "Integers":
        return self._apply("mul", other)

    def __xor__(self, other: "Integers | int") -> "Integers":
        return self._apply("xor", other)

    def __rshift__(self, other: int) -> "Integers":
        return self._apply("lshr", other)
