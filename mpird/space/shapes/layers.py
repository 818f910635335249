"""Where a surface lies, as seen from each cell on or beside it. Lengths count the least spacing.

A cell judges by the pieces of wall in the 3 × 3 (× 3) cells around it. Those may be of two layers that face each other,
as they are where a surface comes near itself, or near its mirror image beyond a side of the lattice.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from mpird.lattice.geometry import Block, Lattice
from mpird.space.shapes.cutting import Wall, cell_corners

# Two pieces are of different layers if their normals' product is below this. Across a cube's edge it is 0.
_OPPOSED = -0.3


@dataclass(frozen=True)
class Layer:
    depths: np.ndarray
    """From each cell's centre, along the normal."""
    normals: np.ndarray
    """With axes (axis, cell). They are 0 for a cell that has no such layer near it."""
    is_real: np.ndarray
    """Whether it is there, and is more than a mirror image."""
    bends: np.ndarray
    """About the relative error of diffusion. On a sphere with a radius of R of the widest cells, it is ⅔/R²."""

    def only(self, cells: np.ndarray) -> "Layer":
        return Layer(self.depths[cells], self.normals[:, cells], self.is_real[cells], self.bends[cells])


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.sqrt((vectors * vectors).sum(axis=0)), 1e-300)


def layers_near(wall: Wall, region: Block, lattice: Lattice) -> tuple[np.ndarray, list[Layer]]:
    """The flat indices of the cells on and beside a wall. For those, the nearest layer and the one that is opposite."""
    shifts = np.array(list(itertools.product((-1, 0, 1), repeat=lattice.dimension)))
    targets = (wall.cells - (shifts @ np.cumprod([1, *region.shape[:0:-1]])[::-1])[:, None]) % region.cells
    is_near = np.zeros(region.cells, bool)
    is_near[targets] = True
    # Row k of `seers` has the cell that sees each piece at shifts[k]. No cell is twice in one row.
    cells, seers = np.flatnonzero(is_near), (np.cumsum(is_near) - 1)[targets]
    count, feet = len(cells), wall.depths * wall.normals

    def ways(row: int) -> np.ndarray:
        """From the centres of a row's cells to the pieces."""
        return (shifts[row] / lattice.fineness)[:, None] + feet

    best, leading = np.zeros(count), np.zeros((lattice.dimension, count))
    for row, own in enumerate(seers):
        scores = wall.areas / (0.1 + (ways(row) ** 2).sum(axis=0)) ** 2
        is_better = scores > best[own]
        best[own[is_better]], leading[:, own[is_better]] = scores[is_better], wall.normals[:, is_better]
    # From here on, a cell's opposite layer counts as one more cell.
    for own in seers:
        own += count * ((leading[:, own] * wall.normals).sum(axis=0) < _OPPOSED)

    places = cell_corners(wall.cells, region, lattice).T
    is_in_lattice = (((places >= 0) & (places < lattice.shape)) | lattice.periodic).all(axis=1)
    sums = np.zeros((2 + lattice.dimension, 2 * count))
    for own in seers:
        sums[:, own] += wall.areas * np.array([np.ones(len(own)), is_in_lattice, *wall.normals])
    areas, normals, depths = np.maximum(sums[0], 1e-300), unit(sums[2:]), np.zeros(2 * count)
    middles, squares = np.zeros(normals.shape), np.zeros(2 * count)
    for row, own in enumerate(seers):
        # On a sphere, a chord is square to the sum of the normals at its ends. A piece's plane would lie too far out.
        across = wall.normals + normals[:, own]
        slants = np.maximum((normals[:, own] * across).sum(axis=0), 0.5)
        way, weights = ways(row), wall.areas / areas[own]
        depths[own] += weights * (way * across).sum(axis=0) / slants
        middles[:, own] += weights * way
        squares[own] += weights * (way * way).sum(axis=0)
    # The normals' spread is scaled from that of the pieces' places to that of three of the widest cells.
    usual = (lattice.dimension - 1) * 2 / 3
    spreads = np.maximum(squares - (middles * middles).sum(axis=0), usual + 1e-9)
    bends = (1 - np.linalg.norm(sums[2:] / areas, axis=0)) * (usual / min(lattice.fineness) ** 2 / spreads)
    both = Layer(depths, normals, sums[1] > 0, bends)
    return cells, [both.only(np.arange(count) + first) for first in (0, count)]
