"""A distributed field's values at points between cells, with the same bits on any process grid."""

import numpy as np

from mpird.lattice.geometry import Block, Lattice
from mpird.parallel.world import Communicator


def lagrange(
    lattice: Lattice, axis: int, positions: np.ndarray, points: int, is_mirrored: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """For each position, the nearest `points` cells along an axis and their interpolation weights.

    Beside a wall they all lie on one side, unless the field `is_mirrored` there.
    """
    count = lattice.shape[axis]
    is_endless = is_mirrored or lattice.periodic[axis]
    points = points if is_endless else min(points, count)
    place = (positions - lattice.origin[axis]) / lattice.spacings[axis] - 0.5
    # A position given as a cell's centre is that cell, whatever its last bits.
    place = np.where(np.abs(place - np.rint(place)) < 1e-9, np.rint(place), place)
    first = np.floor(place + 1 - points / 2).astype(int)
    if not is_endless:
        first = np.clip(first, 0, count - points)
        # Two points hold the last cell's value up to the wall, so that they never overshoot.
        place = np.clip(place, 0, count - 1) if points == 2 else place
    weights = np.ones((len(positions), points))
    for own in range(points):
        for other in set(range(points)) - {own}:
            weights[:, own] *= (place - first - other) / (own - other)
    cells = (first[:, None] + np.arange(points)) % (2 * count if is_mirrored else count)
    return np.minimum(cells, 2 * count - 1 - cells), weights


def surroundings(lattice: Lattice, positions: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """For each position, the flat indices of the cells that interpolate it, and their weights."""
    cells, shares = np.zeros((len(positions), 1), int), np.ones((len(positions), 1))
    for axis, count in enumerate(lattice.shape):
        nearest, weights = lagrange(lattice, axis, positions[:, axis], points)
        width = cells.shape[1] * nearest.shape[1]
        cells = (cells[:, :, None] * count + nearest[:, None, :]).reshape(-1, width)
        shares = (shares[:, :, None] * weights[:, None, :]).reshape(-1, width)
    return cells, shares


def gather(field: np.ndarray, cells: np.ndarray, block: Block, communicator: Communicator) -> np.ndarray:
    """A distributed field in some cells, which have a row each. Each has one owner, so the sum over ranks is exact."""
    indices, values = cells - block.start, np.zeros(len(cells))
    is_owned = np.all((indices >= 0) & (indices < block.shape), axis=1)
    values[is_owned] = field[tuple(indices[is_owned].T)]
    return communicator.allreduce(values)


class Probes:
    """Interpolates fields at fixed positions, given with one column for each axis in array order."""

    def __init__(self, lattice: Lattice, block: Block, positions: np.ndarray, points: int) -> None:
        cells, self._weights = surroundings(lattice, positions, points)
        needed, self._where = np.unique(cells, return_inverse=True)
        self._cells, self._block = np.array(np.unravel_index(needed, lattice.shape)).T, block

    def _gather(self, field: np.ndarray, communicator: Communicator) -> np.ndarray:
        return gather(field, self._cells, self._block, communicator)[self._where]

    def __call__(self, field: np.ndarray, inside: np.ndarray | None, communicator: Communicator) -> np.ndarray:
        """Collective. Cells outside a mask are left out, which suits two points an axis; with none left, NaN."""
        values = self._gather(field, communicator)
        if inside is None:
            return (self._weights * values).sum(axis=1)
        is_inside = self._gather(inside, communicator) != 0
        weights, values = self._weights * is_inside, np.where(is_inside, values, 0)
        with np.errstate(invalid="ignore"):
            return (weights * values).sum(axis=1) / weights.sum(axis=1)
