"""Evaluating a system's graphs on cells of the lattice, a small slab at a time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import Node, symbols
from mpird.expressions.random import uniform
from mpird.inputs.resample import resample
from mpird.lattice.geometry import Block, Lattice
from mpird.model.system import System

SLAB_CELLS = 1 << 15


def sample(
    graphs: Sequence[Node],
    system: System,
    lattice: Lattice,
    block: Block,
    fields: Mapping[str, np.ndarray] | None = None,
    time: float = 0.0,
    cells: int = SLAB_CELLS,
) -> Iterator[tuple[Block, list[np.ndarray]]]:
    """Each slab of the block, with the graphs' values on it. `fields` holds the species over the block."""
    needed = symbols(*graphs)
    constants = {name: system.scope.constants[name] for name in needed if name in system.scope.constants}
    for slab in block.slabs(cells):

        def flat(values: np.ndarray, slab: Block = slab) -> np.ndarray:
            return np.broadcast_to(values, slab.shape).astype(np.float64, order="C").ravel()

        indices = np.ogrid[slab.slices]
        values: dict[str, Any] = {**constants, "t": time}
        for axis, name in enumerate(lattice.axes):
            if name in needed:
                values[name] = flat(lattice.centres(axis, slab).reshape(indices[axis].shape))
            if f"i{name}" in needed:
                values[f"i{name}"] = flat(indices[axis])
        for key in filter(system.scope.grids.__contains__, needed):
            values[key] = flat(resample(system.scope.grids[key], lattice, slab))
        for name in needed & set(fields or ()):
            values[name] = flat((fields or {})[name][slab.within(block)])

        def draw(stream: int, indices: Any = indices) -> np.ndarray:
            # A stimulus draws anew each time, and a parameter only once.
            step = int(np.float64(time).view(np.uint64)) if stream in system.fresh_streams else 0
            return uniform(system.seed, stream, step, np.ravel_multi_index(indices, lattice.shape).ravel())

        results = evaluate(graphs, values, draw)
        yield slab, [np.broadcast_to(result, slab.cells).reshape(slab.shape) for result in results]


def sample_at(graph: Node, system: System, lattice: Lattice, cell: Sequence[int], time: float = 0.0) -> float:
    ((_, (value,)),) = sample([graph], system, lattice, Block(tuple(cell), (1,) * len(cell)), time=time)
    return float(value.item())


def place(lattice: Lattice, block: Block, offset: Sequence[int]) -> str:
    """A cell's position in words, from its offset within a block."""
    cell = [first + int(shift) for first, shift in zip(block.start, offset, strict=True)]
    positions = [lattice.origin[axis] + (index + 0.5) * lattice.spacing for axis, index in enumerate(cell)]
    words = [f"{name} = {position:.6g}" for name, position in zip(lattice.axes, positions, strict=True)]
    return f"{', '.join(words[::-1])} (cell {cell[::-1]})"
