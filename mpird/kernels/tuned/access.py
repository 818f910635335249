"""How generated code reaches its task, the lattice, and a graph's leaves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpird.expressions.graph import Node, walk
from mpird.kernels.native.arithmetic import Arithmetic
from mpird.kernels.native.building import INT64, counting
from mpird.kernels.records import read_task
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


class Access:
    """For one stage. The loops set `z` and `y` to the row that offsets count from."""

    def __init__(self, arithmetic: Arithmetic, task: Any, tuning: Tuning, outputs: Sequence[Node]) -> None:
        builder, nodes = arithmetic.builder, walk(outputs)
        self.arithmetic, self.builder, self.width = arithmetic, builder, arithmetic.width
        self.tuning = tuning
        # Rows start on cache lines, and a vector may span two.
        self.alignment = min(arithmetic.dtype.itemsize * self.width, 64)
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
        return counting(self.builder, self.plus(start, -margin), self.plus(stop, margin), step)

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
        return self.arithmetic.first_lanes(self.builder.sub(self.task["high"][2], x))

    def store(self, output: Node, field: int, place: Sequence[int], x: Any, value: Any, mask: Any = None) -> None:
        """Put one of a stage's outputs where it belongs: all its lanes, or those of a mask."""
        builder, arithmetic = self.builder, self.arithmetic
        if output.operation == "peak":
            first = builder.bitcast(self._array("peaks"), arithmetic.vector.as_pointer())
            arithmetic.raise_peak(builder.gep(first, [INT64(output.detail)]), value, mask)
            return
        array, field = ("kept", output.detail) if output.operation == "keep" else ("target", field)
        target = self.vector(array, field, (*place, 0), x)
        if mask is None:
            builder.store(value, target, align=self.alignment)
        else:
            arithmetic.store_lanes(value, target, self.alignment, mask)

    def leaf(self, node: Node, x: Any) -> Any:
        """The vector at x of a node that has no operands to compute here: a load, a scalar, an index or a draw."""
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
            return arithmetic.indices(cell[which], which)
        return arithmetic.draw(self.task, cell, *map(INT64, which))
