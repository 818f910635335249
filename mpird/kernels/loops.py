"""A stage as loops over a box of cells, in explicit vectors.

Rows are aligned and each is loaded once. What a stencil needs from either side along x is
computed one vector ahead, kept in registers, and shuffled into place. A partly filled last vector runs
the same instructions as the others, and only its store is masked.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from mpird.expressions.graph import Node, walk
from mpird.expressions.random import random_bits
from mpird.kernels.arithmetic import INT32, INT64, Arithmetic, Integers
from mpird.kernels.records import TASK
from mpird.kernels.sharing import LEAVES, bundle_shape, known_early, planes_of, shifted_sums, stencils_by_field
from mpird.scheme.cells import rows_on

# A shifted graph's vectors around the current one.
Window = Callable[[Node], list[Any]]


def emit_kernel(arithmetic: Arithmetic, task: Any, stages: Sequence[Sequence[Node]], strides: Sequence[int]) -> None:
    """The body of a kernel. `task` points at a `TASK` record. `strides`, if any, stand for those in it."""
    builder, emitter = arithmetic.builder, _Emitter(arithmetic, task, strides)
    arithmetic.align_stack()
    for variant, outputs in enumerate(stages):
        with builder.if_then(builder.icmp_signed("==", emitter.task["variant"], INT64(variant))):
            emitter.stage(outputs)


class _Emitter:
    def __init__(self, arithmetic: Arithmetic, task: Any, strides: Sequence[int]) -> None:
        self.arithmetic, self.builder, self.width = arithmetic, arithmetic.builder, arithmetic.width
        self.task: dict[str, Any] = {}
        for name, (kind, offset, *_) in (TASK.fields or {}).items():
            words = [
                self.builder.load(self.builder.gep(task, [INT64(offset // 8 + n)])) for n in range(kind.itemsize // 8)
            ]
            self.task[name] = words if kind.shape else words[0]
        if strides:
            self.task["field_stride"], *self.task["stride"] = map(INT64, strides)
        self.scalars: dict[int, Any] = {}
        self.planes: list[Node] = []
        self.plane_reach = 0
        # The first row of the bundle being computed.
        self.z: Any = None
        self.y: Any = None
        self.lead = 0

    def stage(self, outputs: Sequence[Node]) -> None:
        builder, nodes = self.builder, walk(outputs)
        table = self._array("scalars")
        self.scalars = {
            node.detail: self.arithmetic.splat(builder.load(builder.gep(table, [INT64(node.detail)])))
            for node in nodes
            if node.operation == "scalar"
        }
        self.planes = planes_of(outputs)
        self.plane_reach = max((abs(node.detail) for node in nodes if node.operation == "plane"), default=0)
        self.lead = max((-(-abs(node.detail) // self.width) for node in nodes if node.operation == "shift"), default=0)
        self._box(outputs, *bundle_shape(outputs))

    def _box(self, outputs: Sequence[Node], planes: int, rows: int) -> None:
        """Whole bundles first, and then the rows that they leave, one by one."""
        builder, low, high = self.builder, self.task["low"], self.task["high"]
        bundle = {(dz, dy): rows_on(outputs, dz, dy) for dz in range(planes) for dy in range(rows)}
        even = builder.sub(high[1], builder.urem(builder.sub(high[1], low[1]), INT64(rows)))
        with self._range(low[0], high[0], step=planes) as (first, _):
            self.z, fits = first, builder.icmp_signed("<=", self._plus(first, planes), high[0])
            spare = builder.select(fits, even, low[1])
            if self.planes:
                self._fill_planes()
            with self._range(low[1], spare, step=rows) as (self.y, _):
                self._rows(bundle)
            if len(bundle) > 1:
                with (
                    self._range(first, builder.select(fits, self._plus(first, planes), high[0])) as (self.z, _),
                    self._range(spare, high[1]) as (self.y, _),
                ):
                    self._rows({(0, 0): outputs})

    def _range(self, start: Any, stop: Any, margin: int = 0, step: int = 1) -> Any:
        start, stop = self._plus(start, -margin), self._plus(stop, margin)
        return cgutils.for_range_slice(self.builder, start, stop, INT64(step))

    def _plus(self, value: Any, number: int) -> Any:
        return self.builder.add(value, INT64(number)) if number else value

    def _array(self, name: str) -> Any:
        return self.builder.inttoptr(self.task[name], self.arithmetic.real.as_pointer())

    def _pointer(self, array: str, field: int, offset: Sequence[int], x: Any) -> Any:
        builder, task = self.builder, self.task
        if array == "scratch":
            row = self._plus(builder.sub(self.y, task["low"][1]), offset[1] + self.plane_reach)
            start = builder.mul(task["scratch_stride"], INT64(field))
        else:
            row = self._plus(self.y, offset[1])
            plane = builder.mul(self._plus(self.z, offset[0]), task["stride"][0])
            start = builder.add(builder.mul(task["field_stride"], INT64(field)), plane)
        first = builder.gep(self._array(array), [builder.add(start, builder.mul(row, task["stride"][1]))])
        return builder.bitcast(builder.gep(first, [self._plus(x, offset[2])]), self.arithmetic.vector.as_pointer())

    @property
    def _alignment(self) -> int:
        return self.arithmetic.dtype.itemsize * self.width

    def _fill_planes(self) -> None:
        low, high = self.task["low"], self.task["high"]
        with self._range(low[1], high[1], self.plane_reach) as (self.y, _):
            for number, plane in enumerate(self.planes):
                with self._range(low[2], high[2], self.lead * self.width, self.width) as (x, _):
                    target = self._pointer("scratch", number, (0, 0, 0), x)
                    self.builder.store(self._values([plane], x)[0], target, align=self._alignment)

    def _rows(self, bundle: Mapping[tuple[int, int], Sequence[Node]]) -> None:
        """The whole vectors in a loop of one basic block, and then what is left of the rows."""
        builder, width, first, stop = self.builder, self.width, self.task["low"][2], self.task["high"][2]
        advance, prefetch = self._start_rows(bundle), self._prefetcher(len(bundle[0, 0]))
        left = builder.urem(builder.sub(stop, first), INT64(width))
        last = builder.sub(stop, left)
        with self._range(first, last, step=width) as (x, _):
            prefetch(x)
            for result, target in advance(x):
                builder.store(result, target, align=self._alignment)
        with builder.if_then(builder.icmp_signed(">", left, INT64(0))):
            # The cells beyond are ghosts, which another box may have filled already.
            lanes = self.arithmetic.lanes(range(width))
            mask = builder.icmp_signed("<", lanes, self.arithmetic.splat(builder.trunc(left, INT32)))
            name = f"llvm.masked.store.{self.arithmetic.suffix}.p0"
            for result, target in advance(last):
                self.arithmetic.call(name, ir.VoidType(), result, target, INT32(self._alignment), mask)

    def _prefetcher(self, fields: int) -> Callable[[Any], None]:
        """Take a row from the task's queue, and return what fetches it along with the rows being computed."""
        builder, task = self.builder, self.task
        cursor = builder.inttoptr(task["queue"], INT64.as_pointer())
        waiting = builder.load(cursor)
        has_row = builder.icmp_signed(">", waiting, INT64(0))
        builder.store(builder.sub(waiting, builder.zext(has_row, INT64)), cursor)
        real = self.arithmetic.real.as_pointer()
        queued = builder.inttoptr(builder.load(builder.gep(cursor, [waiting])), real)
        own = builder.bitcast(self._pointer("source", 0, (0, 0, 0), INT64(0)), real)
        row = builder.select(has_row, builder.gep(queued, [builder.neg(task["low"][2])]), own)

        def prefetch(x: Any) -> None:
            for field in range(fields):
                self.arithmetic.prefetch(
                    builder.gep(row, [builder.add(x, builder.mul(task["field_stride"], INT64(field)))])
                )

        return prefetch

    def _start_rows(self, bundle: Mapping[tuple[int, int], Sequence[Node]]) -> Callable[[Any], Iterator[tuple]]:
        """Emit the rows' beginning, and return what emits one vector of them: each result, and where it belongs."""
        builder, width, first, vector = self.builder, self.width, self.task["low"][2], self.arithmetic.vector
        outputs = [output for row in bundle.values() for output in row]
        sums, early = shifted_sums(outputs), known_early(outputs)
        # What passes from one vector to the next. LLVM turns these slots into registers.
        behind = {node: [cgutils.alloca_once(builder, vector) for _ in range(2 * self.lead)] for node in sums}
        carried = {node: cgutils.alloca_once(builder, vector) for node in early}
        columns = [self._values(sums, self._plus(first, n * width)) for n in range(-self.lead, self.lead)]
        before = {node: [column[number] for column in columns] for number, node in enumerate(sums)}
        for node in sums:
            for value, slot in zip(before[node], behind[node], strict=True):
                builder.store(value, slot)
        for value, slot in zip(self._values(early, first, {}, before.__getitem__), carried.values(), strict=True):
            builder.store(value, slot)

        def advance(x: Any) -> Iterator[tuple]:
            # Each value is computed where it is first needed, or the registers would overflow.
            now = {node: builder.load(slot) for node, slot in carried.items()}
            ahead: dict[Node, Any] = {}
            following: dict[Node, Any] = {}

            @functools.cache
            def window(node: Node) -> list[Any]:
                vectors = [
                    *map(builder.load, behind[node]),
                    *self._values([node], self._plus(x, self.lead * width), ahead),
                ]
                for value, slot in zip(vectors[1:], behind[node], strict=True):
                    builder.store(value, slot)
                return vectors

            def carry(nodes: Sequence[Node]) -> None:
                for node in nodes:
                    if node in carried and node not in following:
                        builder.store(
                            self._values([node], x, following, lambda part: window(part)[1:])[0], carried[node]
                        )

            for stencil in stencils_by_field(outputs):
                self._values([stencil], x, now, window)
                carry(walk([stencil], stop=carried.__contains__))
            carry(early)
            for place, row in bundle.items():
                for field, result in enumerate(self._values(row, x, now, window)):
                    yield result, self._pointer("target", field, (*place, 0), x)

        return advance

    def _values(
        self, roots: Sequence[Node], x: Any, known: dict[Node, Any] | None = None, window: Window | None = None
    ) -> list[Any]:
        """Emit the graphs at x. What is `known` is not computed again, and what is new is added to it."""
        values = {} if known is None else known
        for node in walk(roots, stop=lambda node: node.operation in LEAVES or node in values):
            if node in values:
                continue
            if node.operation == "shift" and window:
                vectors = window(node.operands[0])
                vector, lane = divmod(self.lead * self.width + node.detail, self.width)
                here = vectors[vector]
                values[node] = self.arithmetic.slide(here, vectors[vector + 1], lane) if lane else here
            else:
                is_leaf = node.operation in LEAVES
                values[node] = self._leaf(node, x) if is_leaf else self.arithmetic.apply(node, values.__getitem__)
        return [values[root] for root in roots]

    def _leaf(self, node: Node, x: Any) -> Any:
        builder, arithmetic, width = self.builder, self.arithmetic, self.width
        if node.operation == "scalar":
            return self.scalars[node.detail]
        if node.operation == "load":
            array, field, offset = node.detail
            pointer = self._pointer("source" if array == "state" else array, field, offset, x)
            return builder.load(pointer, align=arithmetic.dtype.itemsize if offset[2] else self._alignment)
        if node.operation == "plane":
            pointer = self._pointer("scratch", self.planes.index(node.operands[0]), (0, node.detail, 0), x)
            return builder.load(pointer, align=self._alignment)
        which, (planes, rows) = node.detail
        local = self._plus(self.z, planes), self._plus(self.y, rows), x
        cell = [builder.add(*pair) for pair in zip(self.task["start"], local, strict=True)]
        if node.operation == "index":
            first = arithmetic.splat(builder.sitofp(cell[which], arithmetic.real))
            lanes = ir.Constant(arithmetic.vector, [float(lane) for lane in range(width)])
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
