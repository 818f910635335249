"""How generated code reaches its task, the lattice, and a graph's leaves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from mpird.expressions.graph import Node, walk
from mpird.expressions.random import random_bits
from mpird.kernels.arithmetic import INT32, INT64, Arithmetic, Integers
from mpird.kernels.records import TASK
from mpird.kernels.sharing import planes_of


@dataclass(frozen=True)
class Tuning:
    """How a kernel is tuned to a lattice's size. None of it changes a result."""

    prefetches: bool = False
    strides: tuple[int, ...] = ()
    """Of field, z, y and x, in place of the task's. Tying the code to one layout frees the registers for rows."""
    skips: bool = False
    """It passes over vectors with no live cell, and has a plain form for those that are far from any wall."""
    first_still: int | None = None
    """From this field on, the source and the target have addresses of their own, so that they can be the same."""
    computes_ghosts: bool = False
    """The walls' kernel takes a cell at a time, and its cells are ghosts themselves."""


def read_task(builder: ir.IRBuilder, task: Any) -> dict[str, Any]:
    """The entries of the `TASK` record that a pointer leads to."""
    entries = {}
    for name, (kind, offset, *_) in (TASK.fields or {}).items():
        words = [builder.load(builder.gep(task, [INT64(offset // 8 + n)])) for n in range(kind.itemsize // 8)]
        entries[name] = words if kind.shape else words[0]
    return entries


class Access:
    """For one stage. The loops set `z` and `y` to the row that offsets count from."""

    def __init__(self, arithmetic: Arithmetic, task: Any, tuning: Tuning, outputs: Sequence[Node]) -> None:
        builder, nodes = arithmetic.builder, walk(outputs)
        self.arithmetic, self.builder, self.width = arithmetic, builder, arithmetic.width
        self.tuning = tuning
        self.alignment = arithmetic.dtype.itemsize * self.width
        self.task = read_task(builder, task)
        if tuning.strides:
            self.task["field_stride"], *self.task["stride"] = map(INT64, tuning.strides)
        self._scalars = {
            node: arithmetic.splat(builder.load(builder.gep(self._array("scalars"), [INT64(node.detail)])))
            for node in nodes
            if node.operation == "scalar"
        }
        self.planes = planes_of(outputs)
        self.plane_reach = max((abs(node.detail[0]) for node in nodes if node.operation == "plane"), default=0)
        # How many vectors a shift can reach across.
        self.lead = max((-(-abs(node.detail) // self.width) for node in nodes if node.operation == "shift"), default=0)
        self.z: Any = None
        self.y: Any = None

    def loop(self, start: Any, stop: Any, margin: int = 0, step: int = 1) -> Any:
        return cgutils.for_range_slice(self.builder, self.plus(start, -margin), self.plus(stop, margin), INT64(step))

    def plus(self, value: Any, number: int) -> Any:
        return self.builder.add(value, INT64(number)) if number else value

    def _array(self, name: str) -> Any:
        return self.builder.inttoptr(self.task[name], self.arithmetic.real.as_pointer())

    def cell(self, array: str, field: int, offset: Sequence[int], x: Any) -> Any:
        """A pointer to one number."""
        builder, task, first_still = self.builder, self.task, self.tuning.first_still
        if array in ("source", "target") and first_still is not None and field >= first_still:
            array = f"still_{array}"
        if array == "scratch":
            row = self.plus(builder.sub(self.y, task["low"][1]), offset[1] + self.plane_reach)
            start = builder.mul(task["scratch_stride"], INT64(field))
        else:
            row = self.plus(self.y, offset[1])
            plane = builder.mul(self.plus(self.z, offset[0]), task["stride"][0])
            start = builder.add(builder.mul(task["field_stride"], INT64(field)), plane)
        first = builder.gep(self._array(array), [builder.add(start, builder.mul(row, task["stride"][1]))])
        return builder.gep(first, [self.plus(x, offset[2])])

    def vector(self, array: str, field: int, offset: Sequence[int], x: Any) -> Any:
        return self.builder.bitcast(self.cell(array, field, offset, x), self.arithmetic.vector.as_pointer())

    def within_box(self, x: Any) -> Any:
        """Which lanes of the vector at x are the box's cells."""
        left = self.builder.trunc(self.builder.sub(self.task["high"][2], x), INT32)
        return self.builder.icmp_signed("<", self.arithmetic.lanes(range(self.width)), self.arithmetic.splat(left))

    def store(self, output: Node, field: int, place: Sequence[int], x: Any, value: Any, mask: Any = None) -> None:
        """Put one of a stage's outputs where it belongs: all its lanes, or those of a mask."""
        builder, arithmetic = self.builder, self.arithmetic
        if output.operation == "peak":
            first = builder.bitcast(self._array("peaks"), arithmetic.vector.as_pointer())
            slot = builder.gep(first, [INT64(output.detail)])
            old = builder.load(slot, align=self.alignment)
            rises = builder.or_(builder.fcmp_ordered(">", value, old), builder.fcmp_unordered("uno", value, value))
            rises = rises if mask is None else builder.and_(rises, mask)
            builder.store(builder.select(rises, value, old), slot, align=self.alignment)
            return
        array, field = ("kept", output.detail) if output.operation == "keep" else ("target", field)
        target = self.vector(array, field, (*place, 0), x)
        if mask is None:
            builder.store(value, target, align=self.alignment)
        else:
            name = f"llvm.masked.store.{arithmetic.suffix}.p0"
            arithmetic.call(name, ir.VoidType(), value, target, INT32(self.alignment), mask)

    def leaf(self, node: Node, x: Any) -> Any:
        builder, arithmetic = self.builder, self.arithmetic
        if node.operation == "scalar":
            return self._scalars[node]
        if node.operation == "load":
            array, field, offset = node.detail
            pointer = self.vector("source" if array == "state" else array, field, offset, x)
            return builder.load(pointer, align=arithmetic.dtype.itemsize if offset[2] else self.alignment)
        if node.operation == "plane":
            pointer = self.vector("scratch", self.planes.index(node.operands[0]), (0, *node.detail), x)
            return builder.load(pointer, align=arithmetic.dtype.itemsize if node.detail[1] else self.alignment)
        which, (planes, rows) = node.detail
        local = self.plus(self.z, planes), self.plus(self.y, rows), x
        cell = [builder.add(*pair) for pair in zip(self.task["start"], local, strict=True)]
        if node.operation == "index":
            first = arithmetic.splat(builder.sitofp(cell[which], arithmetic.real))
            lanes = ir.Constant(arithmetic.vector, [float(lane) for lane in range(self.width)])
            return builder.fadd(first, lanes) if which == 2 else first
        return self._draw(cell, *which)

    def _draw(self, cell: list[Any], stream: int, half: int) -> Any:
        builder, arithmetic, count = self.builder, self.arithmetic, self.task["count"]
        first = builder.add(builder.mul(builder.add(builder.mul(cell[0], count[1]), cell[1]), count[2]), cell[2])
        cells = builder.add(arithmetic.splat(first), arithmetic.lanes(range(self.width), INT64))
        seed, step = (Integers(builder, arithmetic.splat(self.task[name])) for name in ("seed", "step"))
        bits = random_bits(seed, stream, step, Integers(builder, cells)) >> 32 * half
        whole = builder.uitofp(builder.trunc(bits.value, ir.VectorType(INT32, self.width)), arithmetic.vector)
        return builder.fmul(builder.fadd(whole, arithmetic.constant(0.5)), arithmetic.constant(2.0**-32))
