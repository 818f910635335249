"""Values between a surface's points, by moving least squares in its tangent plane. Lengths count the least spacing."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpird.lattice.geometry import Lattice
from mpird.stepping.surfaces.cells import SurfaceCells, steps_within

REACH = 2
"""A fit uses no cell that is further than this from its position's own, along any axis."""
# In cells: the radius of the points that count, and how far from the surface a position still has a value.
_RADIUS, _FURTHEST = 2.4, 1.0
# Weights grow towards a point until this squared distance, so that a fit all but passes through each point's value.
_CLOSEST = 1e-8
# Holds down the terms that the points do not settle, by their degree.
_RIDGES = (0.0, 1e-4, 1e-3)
# A piece with less than this share of the largest area nearby counts in proportion.
_SLIVER = 0.5
_AT_ONCE = 2048


def cells_of(positions: np.ndarray, lattice: Lattice) -> np.ndarray:
    """The cell that holds each position. Both have a column for each axis."""
    cells = np.floor((positions - lattice.origin) / lattice.spacings).astype(int)
    return np.where(lattice.periodic, cells, np.clip(cells, 0, np.subtract(lattice.shape, 1)))


def _squares(vectors: np.ndarray) -> np.ndarray:
    return (vectors * vectors).sum(axis=-1)


def _bump(squares: np.ndarray) -> np.ndarray:
    return np.maximum(1 - squares / _RADIUS**2, 0) ** 2


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.sqrt(_squares(vectors)), 1e-300)[..., None]


def _tangents(normals: np.ndarray) -> np.ndarray:
    """With axes (position, tangent, axis). They are rows of the reflection that takes a normal to the first axis."""
    identity = np.eye(normals.shape[1])
    mirror = normals + np.where(normals[:, :1] < 0, -1, 1) * identity[0]
    return (identity - 2 * mirror[:, :, None] * mirror[:, None, :] / _squares(mirror)[:, None, None])[:, 1:]


def weights_along(points: np.ndarray, trust: np.ndarray, normals: np.ndarray, degree: int) -> np.ndarray:
    """The weights that give a polynomial's value at 0. Points have axes (position, point, axis), and count cells."""
    squares = _squares(points)
    weights = trust * _bump(squares) / (squares + _CLOSEST)
    along = [(points * tangent[:, None]).sum(axis=-1) for tangent in _tangents(normals).swapaxes(0, 1)]
    powers = [own for count in range(degree + 1) for own in itertools.combinations_with_replacement(along, count)]
    terms = np.stack([np.prod([np.ones(squares.shape), *factors], axis=0) for factors in powers], axis=1)
    loads = terms * weights[:, None]
    matrices = (loads[:, :, None] * terms[:, None]).sum(axis=-1)
    matrices += np.diag([_RIDGES[len(factors)] + 1e-300 for factors in powers])
    first = np.linalg.solve(matrices, np.eye(len(powers))[0])
    return (first[:, :, None] * loads).sum(axis=1)


def weighted(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A value for each row, or NaN if it has no weights. Beside a steep edge, a fit must not go below zero."""
    values = np.where(weights != 0, values, 0)
    sums = (weights * values).sum(axis=1)
    sums = np.where((values >= 0).all(axis=1), np.maximum(sums, 0), sums)
    return np.where(weights.any(axis=1), sums, np.nan)


@dataclass(frozen=True)
class Surroundings:
    """The shown cells about some positions, with axes (position, point)."""

    rows: np.ndarray
    is_known: np.ndarray
    points: np.ndarray
    """From the point of the surface that is nearest to the position, in counts of cells."""
    feet: np.ndarray
    """From each position to that point, in least spacings."""
    normals: np.ndarray
    is_near: np.ndarray


def surroundings(cells: SurfaceCells, positions: np.ndarray, lattice: Lattice, most: int | None = None) -> Surroundings:
    """`cells` are shown ones, and at least one. Only the `most` nearest count, and only those of one layer."""
    fineness, each = np.array(lattice.fineness), np.arange(len(positions))
    window = cells_of(positions, lattice)[:, None] + steps_within(REACH, lattice.dimension)
    rows = cells.rows_of(window, lattice)
    points = (window + 0.5 - ((positions - lattice.origin) / lattice.spacings)[:, None]) / fineness
    points += cells.offsets[rows]
    order = np.argsort(np.where(rows < 0, np.inf, _squares(points)), axis=1, kind="stable")[:, :most]
    rows, points = rows[each[:, None], order], points[each[:, None], order]
    normals = cells.normals[rows]
    trust = (rows >= 0) * cells.areas[rows] / (0.25 + _squares((points - points[:, :1]) * fineness)) ** 2
    # The other side of a thin shape, or of a corner, has no say. A sliver's own normal may be far off.
    is_known = (rows >= 0) & ((normals * normals[each, trust.argmax(axis=1), None]).sum(axis=-1) > 0.3)
    normal = unit(((trust * is_known)[..., None] * normals).sum(axis=1))
    # Two layers in one cell leave it no normal, and then the nearest point stands alone.
    is_known[:, 0] |= (rows[:, 0] >= 0) & ~is_known.any(axis=1)
    nearest = points[each, is_known.argmax(axis=1)]
    feet = normal * (nearest * normal).sum(axis=1)[:, None]
    # A mean that is even about the foot gives the normal there, and not that of the nearest piece.
    shares = is_known * cells.areas[rows] * (_bump(_squares((points - feet[:, None]) * fineness)) + 1e-12)
    normal = unit((shares[..., None] * normals).sum(axis=1))
    feet = normal * (nearest * normal).sum(axis=1)[:, None]
    is_near = is_known.any(axis=1) & (np.abs(feet * fineness).max(axis=1) <= _FURTHEST + 1e-9)
    is_near &= np.abs((nearest - feet) * fineness).max(axis=1) <= _FURTHEST + 1e-9
    return Surroundings(rows, is_known, (points - feet[:, None]) * fineness, feet, normal, is_near)


def in_batches(count: int) -> Iterator[slice]:
    return (slice(start, start + _AT_ONCE) for start in range(0, count, _AT_ONCE))


class Fit:
    """Gives values at the surface's points that are nearest to some positions, or NaN over a cell from it.

    `cells` are the shown ones within `REACH` of the positions. Any others change no bit.
    """

    def __init__(self, cells: SurfaceCells, positions: np.ndarray, lattice: Lattice, degree: int) -> None:
        most = (2, 10, 32)[lattice.dimension - 1]
        self._rows, self._weights = np.zeros((len(positions), most), int), np.zeros((len(positions), most))
        for batch in in_batches(len(positions) if len(cells) else 0):
            around = surroundings(cells, positions[batch], lattice, most)
            # A sliver's value is the least exact.
            areas = around.is_known * cells.areas[around.rows]
            trust = (
                np.minimum(areas / (_SLIVER * areas.max(axis=1, keepdims=True) + 1e-300), 1) * around.is_near[:, None]
            )
            self._rows[batch] = around.rows
            self._weights[batch] = weights_along(around.points, trust, unit(around.normals / lattice.fineness), degree)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of the cells."""
        return weighted(self._weights, np.append(values, 0.0)[self._rows])
