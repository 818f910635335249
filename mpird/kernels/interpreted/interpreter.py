"""The kernel that runs any `Program`. It is compiled once for each precision and vector width.

Choosing what to do next costs more than doing it to one vector. So the vectors of a box are gathered into batches, and
each instruction is applied to a whole batch. The arithmetic is emitted by the same code as a tuned kernel's.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from mpird.expressions.graph import Node, symbol
from mpird.kernels.activity import SPARE_ROWS, WORD
from mpird.kernels.interpreted.program import FUSED, INSTRUCTION, OPERATIONS
from mpird.kernels.native.arithmetic import OPERAND_COUNTS, Arithmetic
from mpird.kernels.native.building import BIT, INT64, counting, variable
from mpird.kernels.native.cache import compiled
from mpird.kernels.native.compiling import with_llvm
from mpird.kernels.native.translation import Record, array_at, intrinsic, record_at, translate
from mpird.kernels.records import TASK, read_task

BATCH = 16
# Where one vector of a batch is: its first cell, and that cell's distance from the block's first.
PLACE = np.dtype([(name, np.int64) for name in ("z", "y", "x", "offset")])
# The programs of a kernel's stages, of which there is one such record each.
ENTRY = np.dtype([("instructions", np.int64), ("skips", np.int64)])
_INTEGER = np.int64
# These are given when `interpret` is translated.
_WIDTH: Any = None
_run: Any = None


def _is_live(task: Any, z: int, y: int, vector: int) -> int:
    """Whether a vector holds any cell in which a species lives. `Activity.table` has a bit for it."""
    pair = (z * (task.size[1] + SPARE_ROWS) + y) * task.words + vector // WORD
    return array_at(task.activity, _INTEGER)[2 * pair + 1] >> vector % WORD & 1


def interpret(address: int) -> None:
    """Apply the stage that a task names to its box."""
    task, count = record_at(address, TASK), 0
    entry, places = array_at(task.programs, ENTRY)[task.variant], array_at(task.places, PLACE)
    z, y, x = task.low[0], task.low[1], task.low[2]
    while z < task.high[0]:
        if not entry.skips or _is_live(task, z, y, x // _WIDTH):
            place = places[count]
            place.z, place.y, place.x, place.offset = z, y, x, z * task.stride[0] + y * task.stride[1] + x
            count += 1
        x += _WIDTH
        if x >= task.high[2]:
            x, y = task.low[2], y + 1
        if y >= task.high[1]:
            y, z = task.low[1], z + 1
        if count == BATCH or (count and z >= task.high[0]):
            _run(task, entry.instructions, count)
            count = 0


class _Machine:
    """Emits the loop over a program's instructions, for a batch of `count` vectors.

    Register r is the `count` vectors from number r × count on, so that a small batch uses little of the cache.
    """

    def __init__(self, arithmetic: Arithmetic, task: Record, instructions: Any, count: Any) -> None:
        builder = self._builder = arithmetic.builder
        self._arithmetic, self._instructions, self._count = arithmetic, instructions, count
        self._words = builder.inttoptr(task.address, INT64.as_pointer())
        self._task, self._following = read_task(builder, self._words), variable(builder, INT64)
        self._address: Any = None

    def _field(self, name: str, index: int = 0) -> Any:
        """An entry of the present instruction."""
        assert INSTRUCTION.fields
        builder, (item, offset, *_) = self._builder, INSTRUCTION.fields[name]
        address = builder.add(self._address, INT64(offset + index * item.base.itemsize))
        return builder.sext(builder.load(self._pointer(address, ir.IntType(8 * item.base.itemsize))), INT64)

    def _pointer(self, address: Any, kind: Any) -> Any:
        return self._builder.inttoptr(address, kind.as_pointer())

    def _register(self, number: Any) -> Any:
        first = self._pointer(self._task["registers"], self._arithmetic.vector)
        return self._builder.gep(first, [self._builder.mul(number, self._count)])

    def _place(self, vector: Any, name: str) -> Any:
        assert PLACE.names
        index = self._builder.add(self._builder.mul(vector, INT64(len(PLACE.names))), INT64(PLACE.names.index(name)))
        return self._builder.load(self._builder.gep(self._pointer(self._task["places"], INT64), [index]))

    def _within_box(self, vector: Any) -> Any:
        return self._arithmetic.first_lanes(self._builder.sub(self._task["high"][2], self._place(vector, "x")))

    def _cell(self, vector: Any) -> list[Any]:
        """The global index of a vector's first cell."""
        pairs = zip(self._task["start"], "zyx", strict=True)
        return [self._builder.add(start, self._place(vector, axis)) for start, axis in pairs]

    def _memory(self) -> Callable[[Any], Any]:
        """For a load or a store: what gives the pointer to each vector's values."""
        builder, task, packed = self._builder, self._task, self._field("details", 2)
        array = self._pointer(builder.load(builder.gep(self._words, [self._field("details")])), self._arithmetic.real)
        start = builder.mul(self._field("details", 1), task["field_stride"])
        for axis, stride in enumerate(task["stride"]):
            cells = builder.ashr(builder.shl(packed, INT64(48 - 16 * axis)), INT64(48))
            start = builder.add(start, builder.mul(cells, stride))
        first, kind = builder.gep(array, [start]), self._arithmetic.vector.as_pointer()
        return lambda vector: builder.bitcast(builder.gep(first, [self._place(vector, "offset")]), kind)

    def _for_each_vector(self, operand_count: int, emit: Callable[..., Any]) -> None:
        """`emit` gets a vector's number and its operands. Anything that it returns goes to the result's register."""
        builder, result = self._builder, self._register(self._field("result"))
        operands = [self._register(self._field("operands", n)) for n in range(operand_count)]
        with counting(builder, INT64(0), self._count) as vector:
            value = emit(vector, *(builder.load(builder.gep(operand, [vector])) for operand in operands))
            if value is not None:
                builder.store(value, builder.gep(result, [vector]))

    def _computing(self, operation: str) -> None:
        """An operation of arithmetic, which is emitted as a graph of one node."""
        arithmetic, leaves = self._arithmetic, [symbol(name) for name in "abc"[: OPERAND_COUNTS[operation]]]
        node = Node(operation, *leaves)
        self._for_each_vector(
            len(leaves), lambda _, *values: arithmetic.apply(node, dict(zip(leaves, values, strict=True)).__getitem__)
        )

    def _leaving(self) -> None:
        """Leave a loop unless one of the box's cells goes on. Lanes past the end of a row hold anything."""
        builder, goes_on = self._builder, variable(self._builder, BIT)

        def note(vector: Any, condition: Any) -> None:
            lanes = builder.and_(self._arithmetic.is_not_zero(condition), self._within_box(vector))
            builder.store(builder.or_(builder.load(goes_on), self._arithmetic.any(lanes)), goes_on)

        builder.store(BIT(0), goes_on)
        self._for_each_vector(1, note)
        following = builder.select(builder.load(goes_on), builder.load(self._following), self._field("details"))
        builder.store(following, self._following)

    def _operation(self, operation: str) -> None:
        """Emit what one kind of instruction does to a batch."""
        builder, arithmetic, task, each = self._builder, self._arithmetic, self._task, self._for_each_vector
        first, second, alignment = self._field("details"), self._field("details", 1), arithmetic.dtype.itemsize
        match operation:
            case "constant":
                number = builder.fptrunc(builder.bitcast(first, ir.DoubleType()), arithmetic.real)
                each(0, lambda _: arithmetic.splat(number))
            case "scalar":
                number = builder.load(builder.gep(self._pointer(task["scalars"], arithmetic.real), [first]))
                each(0, lambda _: arithmetic.splat(number))
            case "load":
                pointer = self._memory()
                each(0, lambda vector: builder.load(pointer(vector), align=alignment))
            case "store":
                pointer = self._memory()
                each(1, lambda at, value: arithmetic.store_lanes(value, pointer(at), alignment, self._within_box(at)))
            case "peak":
                slot = builder.gep(self._pointer(task["peaks"], arithmetic.vector), [first])
                each(1, lambda vector, value: arithmetic.raise_peak(slot, value, self._within_box(vector)))
            case "index":
                each(0, lambda vector: self._index(self._cell(vector), first, second))
            case "draw":
                each(0, lambda vector: arithmetic.draw(task, self._cell(vector), first, second))
            case "pieces":
                each(1, lambda _, time: arithmetic.look_up(self._pointer(first, ir.DoubleType()), time))
            case "copy":
                each(1, lambda _, value: value)
            case "leave unless any":
                self._leaving()
            case "jump":
                builder.store(first, self._following)
            case _ if operation in FUSED:
                each(3, lambda _, *values: arithmetic.fused(operation, *values))
            case _:
                self._computing(operation)

    def _index(self, cell: list[Any], axis: Any, offset: Any) -> Any:
        builder = self._builder
        along = [self._arithmetic.indices(builder.add(first, offset), n) for n, first in enumerate(cell)]
        is_z, is_y = (builder.icmp_signed("==", axis, INT64(n)) for n in range(2))
        return builder.select(is_z, along[0], builder.select(is_y, along[1], along[2]))

    def emit(self) -> None:
        """Emit the loop that fetches each instruction, and jumps to the code of its operation."""
        builder = self._builder
        fetch, end = builder.append_basic_block("fetch"), builder.append_basic_block("end")
        builder.store(INT64(0), self._following)
        builder.branch(fetch)
        builder.position_at_end(fetch)
        number = builder.load(self._following)
        builder.store(builder.add(number, INT64(1)), self._following)
        self._address = builder.add(self._instructions, builder.mul(number, INT64(INSTRUCTION.itemsize)))
        choice = builder.switch(self._field("code"), end)
        for code, operation in enumerate(OPERATIONS):
            if operation != "end":
                choice.add_case(INT64(code), block := builder.append_basic_block("operation"))
                builder.position_at_end(block)
                self._operation(operation)
                builder.branch(fetch)
        builder.position_at_end(end)


def interpreter_identity(dtype: np.dtype, width: int) -> str:
    return f"interpreter {dtype.name} {width}"


def load_interpreter(dtype: np.dtype, width: int) -> int:
    @intrinsic
    def run(builder: ir.IRBuilder, task: Record, instructions: Any, count: Any) -> None:
        _Machine(Arithmetic(builder, dtype, width), task, instructions, count).emit()

    return compiled(interpreter_identity(dtype, width), lambda: with_llvm(translate(interpret, _WIDTH=width, _run=run)))
