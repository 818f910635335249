"""The moments at which an expression in t jumps or turns, so that no step passes over a short pulse.

A *decider* is a graph of t with whole values, such as `t < 5` or `floor(t/10)`, and a switch is where one changes.
Deciders that depend on position too are followed at a few cells.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import Node, largest_parts, replace, symbol, symbols, walk
from mpird.expressions.intervals import enclose
from mpird.lattice.geometry import Block, Lattice
from mpird.model.sampling import SLAB_CELLS, sample
from mpird.model.system import System
from mpird.parallel.agreement import on_root
from mpird.parallel.world import Alone, Communicator

_JUMPS = ("less", "less_equal", "floor", "ceil")
_SMOOTH_STEPS = ("tanh", "erf", "erfc", "atan")
_PIECES = 64
# Bounds that stay too wide, as for t/(1 + t) < 1, must not make a search endless.
_MOST_SPLITS = 200
# Times this near, as a share of their size, are one moment, however a kernel rounds them.
MARGIN = 4e-13
_FIRST_TIME = 1e-200


def just_past(time: float) -> float:
    return max(time * (1 + MARGIN), _FIRST_TIME)


def just_short_of(time: float) -> float:
    return time * (1 - MARGIN)


def forcing(graphs: Iterable[Node], system: System) -> list[Node]:
    """The largest parts that depend on t and on no species, pool or sum."""
    plain, changing = system.scope.without_lines(list(graphs)), {*system.names, *system.scope.lines.values()}
    parts = largest_parts(plain, lambda node: node.operation != "symbol" or node.detail not in changing)
    return [part for part in parts if "t" in symbols(part)]


def _depending_on(parts: Sequence[Node], names: Iterable[str] = "t") -> list[Node]:
    """The nodes that depend on t, or on other names."""
    timed = dict.fromkeys(map(symbol, names))
    for node in walk(parts):
        if any(operand in timed for operand in node.operands):
            timed[node] = None
    return list(timed)


def jumps(parts: Sequence[Node], names: Iterable[str] = "t") -> list[Node]:
    """The deciders of true discontinuities."""
    nodes = _depending_on(parts, names)
    tables = (node for node in nodes if node.operation == "pieces" and len(node.detail.jumps))
    passed = [Node("pieces", *node.operands, detail=node.detail.jumps_passed()) for node in tables]
    return [node for node in nodes if node.operation in _JUMPS] + passed


def smooth_steps(parts: Sequence[Node]) -> list[Node]:
    """Deciders for the middle of each rise that is written like tanh."""
    return [node.operands[0] < 0 for node in _depending_on(parts) if node.operation in _SMOOTH_STEPS]


def swings(parts: Sequence[Node], names: Iterable[str] = "t") -> list[Node]:
    """Deciders for each quarter turn of a wave, and for the flanks of a pulse that is written with exp."""
    return [
        node.operands[0] < -1 if node.operation == "exp" else Node("floor", node.operands[0] / (math.pi / 2))
        for node in _depending_on(parts, names)
        if node.operation in ("exp", "sin", "cos")
    ]


def corners(parts: Sequence[Node], names: Iterable[str] = "t") -> list[Node]:
    """Deciders for kinks, and for the tips of even functions, around which other pulses are built."""
    found = []
    for node in _depending_on(parts, names):
        is_square = node.operation == "multiply" and node.operands[0] is node.operands[1]
        if node.operation in ("minimum", "maximum"):
            found.append(node.operands[0] < node.operands[1])
        elif node.operation == "pieces":
            found.append(Node("pieces", *node.operands, detail=node.detail.numbering()))
        elif is_square or node.operation in ("abs", "cosh", "power"):
            found.append(node.operands[0] < 0)
    return found


def landmarks(parts: Sequence[Node]) -> list[Node]:
    """All the deciders but those of jumps: where something rises, swings or turns a corner."""
    return [*smooth_steps(parts), *swings(parts), *corners(parts)]


def _some_rows(lattice: Lattice) -> list[Block]:
    *across, length = lattice.shape
    places = [np.unique(np.linspace(0, count - 1, 49 if len(across) == 1 else 7).astype(int)) for count in across]
    starts = [tuple(int(axis[n]) for axis, n in zip(places, at, strict=True)) for at in np.ndindex(*map(len, places))]
    cells = min(length, SLAB_CELLS)
    firsts = np.unique(np.linspace(0, length - cells, 8 if length > cells else 1).astype(int))
    return [Block((*start, int(first)), (*[1] * len(across), cells)) for start in starts for first in firsts]


def _followed(parts: Sequence[Node], system: System, lattice: Lattice, spread: int) -> np.ndarray:
    """With axes (part, cell)."""
    rows = (values for row in _some_rows(lattice) for _, values in sample(parts, system, lattice, row))
    table = np.hstack([np.reshape(values, (len(parts), -1)) for values in rows])
    even = np.linspace(0, table.shape[1] - 1, spread).astype(int)
    varying = table[table.max(axis=1) != table.min(axis=1)]
    return table[:, np.unique([0, *even, *varying.argmin(axis=1), *varying.argmax(axis=1)])]


class Timeline:
    """Graphs of t, followed at `spread` cells across the lattice and wherever a part of them is least or greatest.

    Every rank gets the same cells. With a communicator, making it is collective, and only one rank looks for them.
    """

    def __init__(
        self,
        graphs: Sequence[Node],
        system: System,
        lattice: Lattice,
        spread: int = 0,
        communicator: Communicator | None = None,
    ) -> None:
        parts = largest_parts(graphs, lambda node: node is not symbol("t"))
        self._values: dict[str, Any] = {}
        if all(map(system.scope.is_constant, parts)):
            columns = np.array(evaluate(parts, system.scope.constants)).reshape(-1, 1)
        else:
            columns = on_root(communicator or Alone(), lambda: _followed(parts, system, lattice, spread))
        self._values = {f"part {n}": column for n, column in enumerate(columns)}
        self._graphs = replace(graphs, {part: symbol(name) for part, name in zip(parts, self._values, strict=True)})
        self.cells = columns.shape[1]

    def values(self, times: np.ndarray, cells: slice = slice(None)) -> np.ndarray:
        """With axes (graph, time, cell)."""
        known = {name: column[cells] for name, column in self._values.items()} | {"t": times[:, None]}
        return np.array(np.broadcast_arrays(*evaluate(self._graphs, known), known["t"])[:-1])

    def _may_switch(self, edges: np.ndarray, cells: slice) -> np.ndarray:
        """For each stretch between two edges."""
        ranges = {name: (column[cells],) * 2 for name, column in self._values.items()}
        result = np.zeros(len(edges) - 1, bool)
        for low, high in enclose(self._graphs, ranges | {"t": (edges[:-1, None], edges[1:, None])}):
            result |= np.any(np.atleast_2d(low < high), axis=1)
        return result

    def _does_switch(self, edges: np.ndarray, cells: slice) -> np.ndarray:
        values = self.values(edges, cells)
        return (np.abs(values[:, 1:] - values[:, :-1]) > 0).any(axis=(0, 2))

    def first_switch(self, start: float, stop: float, cells: slice = slice(None)) -> float:
        """The first time after `start`, up to `stop`, at which any of the graphs changes, or else infinity."""
        if not self._graphs or stop <= start or not self._may_switch(np.array([start, stop]), cells)[0]:
            return math.inf
        # Positive floats are in the order of their bits, so splitting those ends at two neighbours.
        pending, splits = [np.array([start, stop]).view(np.int64).tolist()], 0
        while pending:
            low, high = pending.pop()
            splits += 1
            cuts = np.unique([low + (high - low) * n // _PIECES for n in range(_PIECES + 1)])
            is_finest = high - low <= _PIECES
            test: Callable[..., np.ndarray] = self._may_switch
            if is_finest or splits > _MOST_SPLITS:
                test = self._does_switch
            found = np.flatnonzero(test(cuts.view(float), cells))
            if is_finest and len(found):
                return float(cuts.view(float)[found[0] + 1])
            pending += [cuts[n : n + 2].tolist() for n in found[::-1]]
        return math.inf

    def shortest_gap(self, end: float, most_switches: int) -> tuple[float, float]:
        """The least time between two of the first switches at one cell, and when it begins."""
        gaps = [(math.inf, 0.0)]
        for cell in (slice(n, n + 1) for n in range(self.cells)):
            # A pulse may be on from the start.
            times = [0.0]
            while len(times) <= most_switches and (time := self.first_switch(just_past(times[-1]), end, cell)) <= end:
                times.append(time)
            gaps += zip(np.diff(times).tolist(), times, strict=False)
        return min(gaps)
