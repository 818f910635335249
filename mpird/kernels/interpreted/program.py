"""A stage as a list of instructions for the interpreter.

An instruction applies one operation to registers, each of which holds a few vectors of cells. It is made from the very
graph that the tuned kernel is, and fuses the same products into sums, so the two give the same bits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpird.expressions.graph import Node, walk
from mpird.kernels.native.arithmetic import OPERAND_COUNTS, fusion_of
from mpird.kernels.native.lookup import flat_table
from mpird.kernels.records import TASK

# `operands` are registers, and `result` is one. What `details` are depends on the operation: see `_Assembler`.
INSTRUCTION = np.dtype(
    [("code", np.int32), ("result", np.int32), ("operands", np.int32, 3), ("details", np.int64, 3)], align=True
)
FUSED = ("a*b + c", "a*b - c", "c - a*b")
_LEAVES = ("constant", "scalar", "load", "index", "draw")
_OTHERS = ("pieces", "copy", "store", "peak", "leave unless any", "jump", "end")
OPERATIONS = (*OPERAND_COUNTS, *FUSED, *_LEAVES, *_OTHERS)
_CODES = {name: code for code, name in enumerate(OPERATIONS)}
_TRANSPARENT = ("same", "keep", "peak")


class _Line(NamedTuple):
    """An instruction whose values are still numbered in the order of their making, and have no registers yet."""

    operation: str
    result: int | None
    operands: Sequence[int]
    details: Sequence[int]


class Program:
    """One stage's instructions. `first_still` is as in `Tuning`."""

    def __init__(self, outputs: Sequence[Node], first_still: int | None) -> None:
        assembler = _Assembler(first_still)
        assembler.stage(outputs)
        self.instructions, self.registers = _with_registers(assembler.lines)
        # The instructions hold only the addresses of these.
        self._tables = assembler.tables


def _operands_of(node: Node) -> Sequence[Node]:
    """Those that must be computed before a node. A loop computes its own, and a fused product is not made by itself."""
    fusion = fusion_of(node)
    return fusion[1:] if fusion else () if node.operation == "loop" else node.operands


class _Assembler:
    def __init__(self, first_still: int | None) -> None:
        self._first_still = first_still
        self.lines: list[_Line] = []
        self.tables: list[np.ndarray] = []
        self._carried: dict[Node, list[int]] = {}

    def _add(self, operation: str, operands: Sequence[int] = (), details: Sequence[int] = ()) -> int:
        """Add a line that makes a new value, whose number is that of the line."""
        self.lines.append(_Line(operation, len(self.lines), operands, details))
        return len(self.lines) - 1

    def _memory(self, array: str, field: int, offset: Sequence[int]) -> tuple[int, int, int]:
        """The word of the task that has the array's address, the field, and the offset with 16 bits for each axis."""
        array = "source" if array == "state" else array
        if array in ("source", "target") and self._first_still is not None and field >= self._first_still:
            array = f"still_{array}"
        assert TASK.names
        return TASK.names.index(array), field, sum((cells & 0xFFFF) << 16 * axis for axis, cells in enumerate(offset))

    def _details(self, node: Node) -> Sequence[int]:
        """The integers that tell an instruction which constant, field, axis, stream or table it is about."""
        match node.operation:
            case "constant":
                return (int(np.float64(node.detail).view(np.int64)),)
            case "scalar":
                return (node.detail,)
            case "load":
                return self._memory(*node.detail)
            case "index":
                axis, (planes, rows) = node.detail
                return axis, (planes, rows, 0)[axis]
            case "draw":
                assert node.detail[1] == (0, 0), "no stage reads another cell's random numbers"
                return node.detail[0]
            case "pieces":
                self.tables.append(flat_table(node.detail))
                return (self.tables[-1].ctypes.data,)
        return ()

    def _compute(self, roots: Sequence[Node], known: dict[Node, int]) -> list[int]:
        """The roots' values. What is `known` is not computed again, and what is new is added to it."""
        pending = list(reversed(roots))
        while pending:
            node = pending.pop()
            if node in known:
                continue
            operands = _operands_of(node)
            if missing := [operand for operand in operands if operand not in known]:
                pending += [node, *reversed(missing)]
            elif node.operation in _TRANSPARENT:
                known[node] = known[operands[0]]
            elif node.operation == "loop":
                self._carried[node], known[node] = self._loop(node, known), -1
            elif node.operation == "result":
                known[node] = self._carried[operands[0]][node.detail]
            else:
                operation = fusion[0] if (fusion := fusion_of(node)) else node.operation
                known[node] = self._add(operation, [known[operand] for operand in operands], self._details(node))
        return [known[root] for root in roots]

    def _loop(self, loop: Node, known: dict[Node, int]) -> list[int]:
        """The cells go round together while any of them goes on, and those that have stopped keep their values."""
        count = len(loop.operands) // 2
        first, following, goes_on = loop.operands[:count], loop.operands[count:-1], loop.operands[-1]
        # A loop within this one has its own carried values, and so is taken beforehand.
        inner = walk([*following, goes_on], stop=lambda node: node.operation == "loop")
        self._compute([node for node in inner if node.operation == "loop"], known)
        carried = [self._add("copy", [value]) for value in self._compute(first, known)]
        # It is a copy, as what is computed inside is not there if the loop never runs.
        inside, start = known | {Node("carried", detail=n): value for n, value in enumerate(carried)}, len(self.lines)
        (condition,) = self._compute([goes_on], inside)
        leaving = self._add("leave unless any", [condition])
        advanced = zip(self._compute(following, inside), carried, strict=True)
        chosen = [self._add("where", [condition, new, old]) for new, old in advanced]
        self.lines += [_Line("copy", old, [new], ()) for old, new in zip(carried, chosen, strict=True)]
        # Naming the carried values keeps their registers until the loop has ended.
        self.lines.append(_Line("jump", None, carried, (start,)))
        self.lines[leaving] = _Line("leave unless any", None, [condition], (len(self.lines),))
        return carried

    def stage(self, outputs: Sequence[Node]) -> None:
        """Nothing is stored until all is computed, as a stage may read the very field that it overwrites."""
        for field, (output, value) in enumerate(zip(outputs, self._compute(outputs, {}), strict=True)):
            if output.operation == "peak":
                self.lines.append(_Line("peak", None, [value], (output.detail,)))
            else:
                array, number = ("kept", output.detail) if output.operation == "keep" else ("target", field)
                self.lines.append(_Line("store", None, [value], self._memory(array, number, (0, 0, 0))))
        self.lines.append(_Line("end", None, (), ()))


def _last_uses(lines: Sequence[_Line]) -> dict[int, list[int]]:
    """For each line, the values that are not needed after it. What a loop takes from outside is needed to its end."""
    last = {value: number for number, line in enumerate(lines) for value in line.operands}
    for end, line in enumerate(lines):
        if line.operation == "jump":
            start = line.details[0]
            last |= {value: end for value, use in last.items() if value < start <= use < end}
    spent: dict[int, list[int]] = {}
    for value, number in last.items():
        spent.setdefault(number, []).append(value)
    return spent


def _with_registers(lines: Sequence[_Line]) -> tuple[np.ndarray, int]:
    """The instructions, and how many registers they use. One that is free again is soon reused, to stay in cache."""
    spent, count = _last_uses(lines), 0
    register_of: dict[int, int] = {}
    free: list[int] = []
    rows = []
    for number, (operation, result, operands, details) in enumerate(lines):
        registers = [register_of[value] for value in operands]
        free += [register_of[value] for value in spent.get(number, ())]
        if result == number:
            register_of[result] = free.pop() if free else count
            count = max(count, register_of[result] + 1)
        target = 0 if result is None else register_of[result]
        rows.append((_CODES[operation], target, (*registers, 0, 0, 0)[:3], (*details, 0, 0, 0)[:3]))
    return np.array(rows, INSTRUCTION), count
