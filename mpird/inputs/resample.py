"""A raster's values at the centres of a block of cells, by linear interpolation or by polynomials."""

import math
from dataclasses import dataclass

import numpy as np

from mpird.inputs.meshes import Patch
from mpird.inputs.raster import Raster
from mpird.lattice.geometry import Block, Lattice

_POINTS = 6
# A read of its own costs about as much as passing over so many values that are not wanted.
_LONGEST_SKIPPED = 1 << 12


@dataclass(frozen=True)
class _Bracket:
    """For each cell along an axis, the raster points on either side and the upper one's share."""

    lower: np.ndarray
    upper: np.ndarray
    share: np.ndarray
    nearest: np.ndarray
    """For a polynomial: the points that it goes through, with axes (point, cell), or none."""
    weights: np.ndarray


def _polynomial(
    at: np.ndarray, points: np.ndarray | None, count: int, lower: np.ndarray, wraps: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Lagrange's weights. Without `points`, the knots are the whole numbers below `count`."""
    used = min(count, _POINTS)
    first = lower + 1 - used // 2
    nearest = (first if wraps else np.clip(first, 0, count - used)) + np.arange(used)[:, None]
    knots, weights = nearest if points is None else points[nearest], np.ones(nearest.shape)
    for own in range(used):
        for other in set(range(used)) - {own}:
            weights[own] *= (at - knots[other]) / (knots[own] - knots[other])
    return nearest % count, weights


def _bracket(raster: Raster, name: str, count: int, lattice: Lattice, block: Block, across: int | None) -> _Bracket:
    axis = lattice.axes.index(name)
    cells = np.arange(block.start[axis], block.start[axis] + block.shape[axis])
    # In units of the raster's own index.
    shift, spacing = 0.5 * (axis == across), lattice.spacings[axis]
    place = (cells + 0.5 + shift) * (count / lattice.shape[axis]) - 0.5
    wraps, at, knots = lattice.periodic[axis], place, None
    if (points := raster.positions.get(name)) is not None:
        covering = lattice.origin[axis] + (np.arange(count) + 0.5) * spacing * lattice.shape[axis] / count
        if not np.allclose(points, covering, rtol=0, atol=1e-9 * spacing):
            at, knots, wraps = lattice.centres(axis, block) + shift * spacing, points, False
            place = np.interp(at, points, np.arange(count))
    if not wraps:
        place = np.clip(place, 0, count - 1)
    lower = np.floor(place).astype(int)
    nearest, weights = np.empty((0, len(cells)), int), np.empty(0)
    if raster.is_smooth and count >= 4:
        # The outermost points stand for half an interval beyond them.
        ends = (-0.5, count - 0.5) if knots is None else 1.5 * knots[[0, -1]] - 0.5 * knots[[1, -2]]
        nearest, weights = _polynomial(at if wraps else np.clip(at, *ends), knots, count, lower, wraps)
    return _Bracket(lower % count, np.ceil(place).astype(int) % count, place - lower, nearest, weights)


def _read(raster: Raster, wanted: list[np.ndarray], fixed: tuple[slice, ...] = ()) -> np.ndarray:
    """The raster at sorted indices along each axis, with what lies between them only where that is little."""
    axis = len(fixed)
    if axis == len(wanted):
        return raster.read(fixed)
    indices = wanted[axis]
    beside = math.prod(part.stop - part.start for part in fixed)
    beside *= math.prod(int(own[-1] - own[0]) + 1 for own in wanted[axis + 1 :])
    longest = min(raster.shape[axis] // 4, _LONGEST_SKIPPED // beside)
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > longest + 1) + 1)
    parts = (slice(int(run[0]), int(run[-1]) + 1) for run in runs)
    pieces = [
        _read(raster, wanted, (*fixed, part)).take(run - run[0], axis) for part, run in zip(parts, runs, strict=True)
    ]
    return np.concatenate(pieces, axis)


def _along(values: np.ndarray, axis: int, bracket: _Bracket, indices: np.ndarray) -> np.ndarray:
    def at(points: np.ndarray) -> np.ndarray:
        return values.take(np.searchsorted(indices, points), axis)

    def spread(weights: np.ndarray) -> np.ndarray:
        return weights.reshape(-1, *[1] * (values.ndim - 1 - axis))

    lower, upper = at(bracket.lower), at(bracket.upper)
    lower = np.where(np.isnan(lower), upper, lower)
    upper = np.where(np.isnan(upper), lower, upper)
    # An infinite value would turn into NaN, and be reported as a gap.
    linear = np.where(np.isinf(lower), lower, lower + spread(bracket.share) * (upper - lower))
    if not len(bracket.nearest):
        return linear
    nearest = [*map(at, bracket.nearest)]
    smooth = np.sum([spread(weights) * one for weights, one in zip(bracket.weights, nearest, strict=True)], axis=0)
    # Beside a steep edge, a polynomial could take a concentration below zero.
    return np.where(np.isnan(smooth) | ((smooth < 0) & (np.min(nearest, axis=0) >= 0)), linear, smooth)


def resample(raster: Raster, lattice: Lattice, block: Block, across: int | None = None) -> np.ndarray:
    """Values are held constant past the raster's ends and along axes that it lacks. NaN points are passed over.

    With an axis `across`, they are taken on the face above each cell along it.
    """
    if raster.mesh:
        ticks = [lattice.centres(n, block) + (n == across) * lattice.spacings[n] / 2 for n in range(3)]
        points = np.reshape(np.meshgrid(*ticks, indexing="ij"), (3, -1))
        return 1.0 * Patch(raster.mesh, [[(own[0], own[-1])] for own in ticks]).encloses(points, 2).reshape(block.shape)
    names = raster.axes
    brackets = [
        _bracket(raster, name, count, lattice, block, across) for name, count in zip(names, raster.shape, strict=True)
    ]
    wanted = [np.unique(np.concatenate([one.lower, one.upper, *one.nearest])) for one in brackets]
    values = _read(raster, wanted)
    with np.errstate(invalid="ignore"):
        for axis, (bracket, indices) in enumerate(zip(brackets, wanted, strict=True)):
            values = _along(values, axis, bracket, indices)
    shape = [count if name in names else 1 for name, count in zip(lattice.axes, block.shape, strict=True)]
    return np.broadcast_to(values.reshape(shape), block.shape)


def is_smooth(raster: Raster) -> bool:
    """Whether a polynomial would follow a table's profile better than straight lines do, and not just its noise."""
    lines = raster.read(tuple(slice(None) for _ in raster.shape)).reshape(-1, raster.shape[-1])
    if raster.shape[-1] < 5:
        return False
    points = raster.positions[raster.axes[-1]]
    assert points is not None
    # Divided differences, each scaled to the error of the interpolation that ignores it.
    errors, spacing = [], np.median(np.diff(points))
    for order in range(1, 5):
        lines = np.diff(lines) / (points[order:] - points[:-order]) * spacing
        errors.append(np.nansum(lines * lines))
    return bool(9 / 16 * np.sqrt(errors[3]) < 0.3 * np.sqrt(errors[1]) / 4)
