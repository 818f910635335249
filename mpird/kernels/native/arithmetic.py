"""One graph operation as LLVM instructions on a vector.

No fast-math flag is set. A product is fused into the sum that uses it by the graph's shape alone,
so every lane, tile and rank rounds alike.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from mpird.expressions.graph import Node
from mpird.expressions.random import random_bits
from mpird.kernels.machine import has_feature
from mpird.kernels.native.building import INT32, INT64, call, variable
from mpird.kernels.native.lookup import embedded_table, lookup_function

_INSTRUCTIONS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv", "negative": "fneg"}
# A product that no sum may fuse.
_INSTRUCTIONS["product"] = "fmul"
_INTRINSICS = {"abs": "fabs", "round": "rint", **{n: n for n in ("sqrt", "floor", "ceil", "minimum", "maximum")}}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
# Rare in kinetics, so the C library computes them lane by lane.
_LIBRARY = ("asin", "acos", "atan", "atan2", "erf", "erfc")
_FLOAT_PARTS = ("two_to", "exponent", "mantissa")
_BINARY = ("add", "subtract", "multiply", "product", "divide", "minimum", "maximum", "atan2", "scale", "not_equal")
# Every operation that `Arithmetic.apply` computes from its operands alone.
OPERAND_COUNTS = dict.fromkeys((*_INSTRUCTIONS, *_INTRINSICS, *_LIBRARY, *_FLOAT_PARTS), 1)
OPERAND_COUNTS |= dict.fromkeys((*_BINARY, *_COMPARISONS), 2) | {"where": 3}


def fusion_of(node: Node) -> tuple[str, Node, Node, Node] | None:
    """The form of a sum that fuses a product, and its a, b and c. Of two products, it fuses the right one."""
    if node.operation not in ("add", "subtract"):
        return None
    left, right = node.operands
    if right.operation == "multiply":
        return "a*b + c" if node.operation == "add" else "c - a*b", right.operands[0], right.operands[1], left
    if left.operation == "multiply":
        return "a*b + c" if node.operation == "add" else "a*b - c", left.operands[0], left.operands[1], right
    return None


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
        return call(self.builder, name, result, *arguments)

    def is_not_zero(self, value: Any) -> Any:
        """The mask of the lanes that count as true, which those with NaN do."""
        return self.builder.fcmp_unordered("!=", value, self.constant(0))

    def any(self, mask: Any) -> Any:
        bits = ir.IntType(self.width)
        return self.builder.icmp_unsigned("!=", self.builder.bitcast(mask, bits), bits(0))

    def first_lanes(self, count: Any) -> Any:
        """The mask of so many lanes from the first."""
        return self.builder.icmp_signed(
            "<", self.lanes(range(self.width)), self.splat(self.builder.trunc(count, INT32))
        )

    def store_lanes(self, value: Any, pointer: Any, alignment: int, mask: Any) -> None:
        self.call(f"llvm.masked.store.{self.suffix}.p0", ir.VoidType(), value, pointer, INT32(alignment), mask)

    def raise_peak(self, pointer: Any, value: Any, mask: Any = None) -> None:
        """Keep the largest value that each lane has seen. A NaN counts as the largest of all, and so stays."""
        builder, alignment = self.builder, self.width * self.dtype.itemsize
        old = builder.load(pointer, align=alignment)
        rises = builder.or_(builder.fcmp_ordered(">", value, old), builder.fcmp_unordered("uno", value, value))
        rises = rises if mask is None else builder.and_(rises, mask)
        builder.store(builder.select(rises, value, old), pointer, align=alignment)

    def indices(self, first: Any, axis: int) -> Any:
        """Each lane's index along an axis, given the first lane's. Only along x, axis 2, do the lanes differ."""
        same = self.splat(self.builder.sitofp(first, self.real))
        lanes = ir.Constant(self.vector, [float(lane) for lane in range(self.width)])
        return self.builder.fadd(same, lanes) if axis == 2 else same

    def draw(self, task: Mapping[str, Any], cell: Sequence[Any], stream: Any, half: Any) -> Any:
        """A uniform variate for each lane: (n + ½)/2³², where n is one half of the cell's 64 random bits.

        The ½ keeps it from 0, whose logarithm a normal variate would take. `cell` is the first lane's global index.
        """
        builder, count = self.builder, task["count"]
        first = builder.add(builder.mul(builder.add(builder.mul(cell[0], count[1]), cell[1]), count[2]), cell[2])
        same = (task["seed"], stream, task["step"], first)
        seed, streams, step, cells = (Integers(builder, self.splat(one)) for one in same)
        hashed = random_bits(seed, streams, step, cells, Integers(builder, self.lanes(range(self.width), INT64)))
        bits = builder.lshr(hashed.value, self.splat(builder.mul(half, INT64(32))))
        if self.dtype == np.float64:
            # The lowest bit of 2²⁰ is worth 2⁻³², so n can simply be written into it.
            low, tag = self.lanes([2**32 - 1] * self.width, INT64), builder.bitcast(self.constant(2.0**20), self.bits)
            tagged = builder.bitcast(builder.or_(builder.and_(bits, low), tag), self.vector)
            return builder.fsub(tagged, self.constant(2.0**20 - 2.0**-33))
        whole = builder.uitofp(builder.trunc(bits, ir.VectorType(INT32, self.width)), self.vector)
        return self.fused("a*b + c", whole, self.constant(2.0**-32), self.constant(2.0**-33))

    def look_up(self, table: Any, times: Any) -> Any:
        return self._by_lane(lookup_function(self.builder.module), [times], table)

    def align_stack(self) -> None:
        """Without a vector on the stack, LLVM leaves it unaligned, and each spill may straddle two cache lines."""
        slot = variable(self.builder, self.vector)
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

    def fused(self, form: str, a: Any, b: Any, c: Any) -> Any:
        """One of the forms that `fusion_of` gives, in one rounding where the processor can."""
        a, c = self.builder.fneg(a) if form == "c - a*b" else a, self.builder.fneg(c) if form == "a*b - c" else c
        return self.call(f"llvm.fmuladd.{self.suffix}", self.vector, a, b, c)

    def _by_lane(self, name: str, arguments: list[Any], *leading: Any) -> Any:
        """Call a function of doubles once for each lane, with any `leading` arguments before that lane's own."""
        builder, double = self.builder, ir.DoubleType()
        result = self.constant(0)
        for lane in map(INT32, range(self.width)):
            wide = [builder.fpext(builder.extract_element(argument, lane), double) for argument in arguments]
            found = self.call(name, double, *leading, *wide)
            result = builder.insert_element(result, builder.fptrunc(found, self.real), lane)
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
        """A positive float is m·2^e with 1 ≤ m < 2. This gives its e or its m, or else 2^x for a whole x.

        The bits of a float hold e + bias above the fraction of m, so all three are shifts and masks.
        """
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
        if fusion := fusion_of(node):
            return self.fused(fusion[0], *map(value, fusion[1:]))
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
            return self.look_up(embedded_table(builder.module, node.detail), *arguments)
        if operation == "scale":
            return self._scaled(*arguments)
        if operation == "where":
            return builder.select(self.is_not_zero(arguments[0]), *arguments[1:])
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
