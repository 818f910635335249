"""Evaluating a system's graphs on cells of the lattice, a small slab at a time."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mpird.expressions.evaluate import evaluate, symbols_needed
from mpird.expressions.graph import Node
from mpird.expressions.random import uniform
from mpird.inputs.resample import resample
from mpird.lattice.geometry import Block, Lattice
from mpird.lattice.ghosts import cells_behind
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
    across: int | None = None,
    numbers: Mapping[str, float] | None = None,
) -> Iterator[tuple[Block, list[np.ndarray]]]:
    """Each slab of the block, with the graphs' values on it. `fields` holds the species over the block.

    With an axis `across`, they are taken on the face above each cell along it. `numbers` gives the values of
    any symbols that the system does not have.
    """
    needed = symbols_needed(tuple(graphs))
    constants = {name: system.scope.constants[name] for name in needed if name in system.scope.constants}
    for slab in block.slabs(cells):

        def flat(values: np.ndarray, slab: Block = slab) -> np.ndarray:
            return np.broadcast_to(values, slab.shape).astype(np.float64, order="C").ravel()

        indices = np.ogrid[slab.slices]
        values: dict[str, Any] = {**constants, **(numbers or {}), "t": time}
        for axis, name in enumerate(lattice.axes):
            if name in needed:
                values[name] = flat(
                    (lattice.centres(axis, slab) + (axis == across) * lattice.spacings[axis] / 2).reshape(
                        indices[axis].shape
                    )
                )
            if f"i{name}" in needed:
                values[f"i{name}"] = flat(indices[axis])
        for key in filter(system.scope.rasters.__contains__, needed):
            values[key] = flat(resample(system.scope.rasters[key], lattice, slab, across))
        for name in needed & set(fields or ()):
            values[name] = flat((fields or {})[name][slab.within(block)])

        def draw(stream: int, indices: Any = indices) -> np.ndarray:
            # A stimulus draws anew each time, and a parameter only once.
            step = int(np.float64(time).view(np.uint64)) if stream in system.fresh_streams else 0
            return uniform(system.seed, stream, step, np.ravel_multi_index(indices, lattice.shape, "clip").ravel())

        results = evaluate(graphs, values, draw)
        yield slab, [np.broadcast_to(result, slab.cells).reshape(slab.shape) for result in results]


def sample_around(
    graph: Node, system: System, lattice: Lattice, region: Block, across: int | None = None, time: float = 0.0
) -> np.ndarray:
    """On a region that may reach past the lattice, where it is mirrored or wrapped as ghosts are."""
    wanted, pieces = [], []
    for axis, (part, count) in enumerate(zip(region.slices, lattice.shape, strict=True)):
        behind = cells_behind(np.arange(part.start, part.stop), count, lattice.periodic[axis], axis == across)
        real, places = np.unique(behind, return_inverse=True)
        runs = np.split(np.arange(len(real)), np.flatnonzero(np.diff(real) > 1) + 1)
        wanted.append(places)
        pieces.append([(int(real[run[0]]), slice(run[0], run[-1] + 1)) for run in runs])
    values = np.empty([places.max() + 1 for places in wanted])
    for piece in itertools.product(*pieces):
        target = values[tuple(part for _, part in piece)]
        block = Block(tuple(first for first, _ in piece), target.shape)
        for slab, (found,) in sample([graph], system, lattice, block, time=time, across=across):
            target[slab.within(block)] = found
    for axis, places in enumerate(wanted):
        values = values if np.array_equal(places, np.arange(len(places))) else values.take(places, axis)
    return values


def mended(values: np.ndarray, is_bad: np.ndarray, is_good: np.ndarray) -> np.ndarray:
    """With the mean of the good neighbours in each bad cell that has any. The outermost cells are left alone.

    A cell that a wall cuts may have its centre outside, where an expression need not be defined.
    """
    cells = np.argwhere(is_bad[(slice(1, -1),) * values.ndim]) + 1
    sums, counts = np.zeros((2, len(cells)))
    for offset in itertools.product((-1, 0, 1), repeat=values.ndim):
        near = tuple((cells + offset).T)
        sums, counts = sums + np.where(is_good[near], values[near], 0), counts + is_good[near]
    result = values.copy()
    result[tuple(cells[counts > 0].T)] = sums[counts > 0] / counts[counts > 0]
    return result


def sample_at(graph: Node, system: System, lattice: Lattice, cell: Sequence[int], time: float = 0.0) -> float:
    ((_, (value,)),) = sample([graph], system, lattice, Block(tuple(cell), (1,) * len(cell)), time=time)
    return float(value.item())


def place(lattice: Lattice, block: Block, offset: Sequence[int]) -> str:
    """A cell's position in words, from its offset within a block."""
    cell = [first + int(shift) for first, shift in zip(block.start, offset, strict=True)]
    positions = [lattice.origin[axis] + (index + 0.5) * lattice.spacings[axis] for axis, index in enumerate(cell)]
    words = [f"{name} = {position:.6g}" for name, position in zip(lattice.axes, positions, strict=True)]
    return f"{', '.join(words[::-1])} (cell {cell[::-1]})"
