"""Expressions of position on a surface's pieces, and how much of each piece lies in a region."""

import itertools

import numpy as np

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import Node, largest_parts, replace, symbol
from mpird.expressions.intervals import enclose
from mpird.lattice.geometry import Block, Lattice
from mpird.model.sampling import sample
from mpird.model.system import System
from mpird.stepping.surfaces.cells import SurfaceCells

# Along each axis of a piece that the region's edge cuts, by the lattice's dimension.
_POINTS = {1: 1, 2: 256, 3: 20}
_CELLS_AT_ONCE = 512


class Condition:
    """A region, to be asked at points in some of a block's cells."""

    def __init__(self, region: Node, cells: SurfaceCells, system: System, lattice: Lattice, block: Block) -> None:
        self._cells, self._lattice, axes = cells, lattice, [*map(symbol, lattice.axes)]
        # Files, masks and cell indices are the same throughout a cell.
        parts = [one for one in largest_parts([region], lambda node: node not in axes) if one.operation != "constant"]
        self._known = {f"part {number}": np.empty(len(cells)) for number in range(len(parts))}
        (self._graph,) = replace([region], dict(zip(parts, map(symbol, self._known), strict=True)))
        flat = np.ravel_multi_index(cells.within(block), block.shape)
        for slab, found in sample(parts, system, lattice, block) if parts and len(cells) else ():
            first = np.ravel_multi_index(tuple(np.subtract(slab.start, block.start)), block.shape)
            rows = slice(*np.searchsorted(flat, [first, first + slab.cells]))
            for column, values in zip(self._known.values(), found, strict=True):
                column[rows] = values.flat[flat[rows] - first]

    def at(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Points have axes (cell, point, axis)."""
        known = {name: column[rows, None] for name, column in self._known.items()}
        known |= dict(zip(self._lattice.axes, np.moveaxis(points, -1, 0).copy(), strict=True))
        return np.broadcast_to(evaluate([self._graph], known)[0], points.shape[:2])

    def beside(self, points: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        """Just off the surface, to each side. A region's edge may run along the surface itself."""
        away = (self._lattice.spacing * self._cells.slacks[rows, None] * self._cells.normals[rows])[:, None]
        return [self.at(points + way * away, rows) for way in (1, -1)]

    def bounds(self) -> tuple[np.ndarray, ...]:
        """The least and the most over each cell and a little more."""
        lattice, ranges = self._lattice, {name: (column, column) for name, column in self._known.items()}
        for axis, (name, spacing) in enumerate(zip(lattice.axes, lattice.spacings, strict=True)):
            centres = lattice.origin[axis] + (self._cells.indices[:, axis] + 0.5) * spacing
            reach = spacing / 2 + lattice.spacing * self._cells.slacks
            ranges[name] = centres - reach, centres + reach
        return tuple(np.broadcast_to(one, len(self._cells)) for one in enclose([self._graph], ranges)[0])


def _points_of_pieces(cells: SurfaceCells, lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """Points spread evenly on each cell's plane, and which are in the cell. The last is the cell's own point."""
    count, dimension, fineness = _POINTS[lattice.dimension], lattice.dimension, np.array(lattice.fineness)
    ticks = np.array(list(itertools.product(range(count), repeat=dimension - 1)), float)
    # The golden ratio staggers the rows of points, so that an edge along an axis does not meet a whole row at once.
    spread = (ticks + (0.5 + 0.618034 * (ticks.sum(axis=1, keepdims=True) - ticks)) % 1) / count - 0.5
    slopes, own = cells.normals / fineness, (cells.offsets * fineness)[:, None]
    steepest = np.abs(slopes).argmax(axis=1)
    points = np.array([np.insert(spread, axis, 0, axis=1) for axis in range(dimension)])[steepest]
    rise = slopes[np.arange(len(cells)), steepest][:, None]
    heights = ((own - points) * slopes[:, None]).sum(axis=-1) / np.where(rise == 0, 1, rise)
    points += heights[..., None] * np.eye(dimension)[steepest][:, None]
    is_inside = np.abs(heights) < 0.5 + 1e-6
    is_inside = np.hstack([is_inside, ~is_inside.any(axis=1, keepdims=True)])
    places = cells.indices[:, None] + 0.5 + np.concatenate([points, own], axis=1)
    return lattice.origin + places * lattice.spacings, is_inside


def shares_in(region: Node, cells: SurfaceCells, system: System, lattice: Lattice, block: Block) -> np.ndarray:
    """The share of each shown cell's area that lies in the region or touches it."""
    condition = Condition(region, cells, system, lattice, block)
    low, high = condition.bounds()
    shares, cut = low.astype(float), np.flatnonzero(low != high)
    for rows in np.array_split(cut, 1 + len(cut) // _CELLS_AT_ONCE) if len(cut) else ():
        points, is_inside = _points_of_pieces(cells.only(rows), lattice)
        shares[rows] = (np.maximum(*condition.beside(points, rows)) * is_inside).sum(axis=1) / is_inside.sum(axis=1)
    return shares
