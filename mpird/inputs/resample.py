"""A grid's values at the centres of a block of cells, by linear interpolation."""

from dataclasses import dataclass

import numpy as np

from mpird.errors import InputError
from mpird.inputs.arrays import Grid
from mpird.lattice.geometry import AXES, Block, Lattice


@dataclass(frozen=True)
class _Bracket:
    """For each cell along an axis, the grid points on either side and the upper one's share."""

    lower: np.ndarray
    upper: np.ndarray
    share: np.ndarray


def grid_axes(grid: Grid) -> tuple[str, ...]:
    return tuple(grid.positions) or AXES[: len(grid.shape)][::-1]


def check_fit(grid: Grid, lattice: Lattice, key: str) -> None:
    axes = grid_axes(grid)
    if len(grid.shape) != len(axes) or axes != tuple(a for a in lattice.axes if a in axes):
        raise InputError(
            f"{key}: the file's array has shape {grid.shape}, which a {lattice.dimension}D lattice cannot "
            f"take. Its axes must be ({', '.join(lattice.axes)}), or the last of them. `page` picks from a stack."
        )
    if not grid.positions and grid.shape != lattice.shape and grid.shape[::-1] == lattice.shape:
        raise InputError(
            f"{key}: the file's array has shape {grid.shape}, and the lattice's arrays {lattice.shape}, with x "
            "last. Transpose it, or swap the counts in lattice.shape."
        )
    for name, points in grid.positions.items():
        centres = lattice.centres(lattice.axes.index(name))
        margin = max(lattice.spacing, np.diff(points).max(initial=0))
        if grid.must_cover and len(points) > 1:
            apart = centres[0] < points[0] - margin or centres[-1] > points[-1] + margin
        else:
            # A profile that spans no cell centre is probably in other units.
            apart = len(points) > 1 and not np.any((centres >= points[0]) & (centres <= points[-1]))
        if apart:
            raise InputError(
                f"{key}: the file covers {name} from {points[0]:g} to {points[-1]:g}, and the lattice from "
                f"{centres[0]:g} to {centres[-1]:g}. Check lattice.origin and lattice.size."
            )


def _bracket(grid: Grid, name: str, count: int, lattice: Lattice, block: Block) -> _Bracket:
    axis = lattice.axes.index(name)
    cells = np.arange(block.start[axis], block.start[axis] + block.shape[axis])
    # In units of the grid's own index.
    place = (cells + 0.5) * (count / lattice.shape[axis]) - 0.5
    wraps = lattice.periodic[axis]
    if grid.positions:
        points = grid.positions[name]
        covering = lattice.origin[axis] + (np.arange(count) + 0.5) * lattice.spacing * lattice.shape[axis] / count
        if not np.allclose(points, covering, rtol=0, atol=1e-9 * lattice.spacing):
            place, wraps = np.interp(lattice.centres(axis, block), points, np.arange(count)), False
    if not wraps:
        place = np.clip(place, 0, count - 1)
    lower = np.floor(place).astype(int)
    return _Bracket(lower % count, np.ceil(place).astype(int) % count, place - lower)


def _read(grid: Grid, wanted: list[np.ndarray], fixed: tuple[slice, ...] = ()) -> np.ndarray:
    """The grid at sorted indices along each axis, in one read unless they wrap around."""
    axis = len(fixed)
    if axis == len(wanted):
        return grid.read(fixed)
    indices = wanted[axis]
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > grid.shape[axis] // 4 + 1) + 1)
    pieces = [_read(grid, wanted, (*fixed, slice(run[0], run[-1] + 1))).take(run - run[0], axis) for run in runs]
    return np.concatenate(pieces, axis)


def resample(grid: Grid, lattice: Lattice, block: Block) -> np.ndarray:
    """Values are held constant past the grid's ends and along axes that it lacks. NaN points are passed over."""
    names = grid_axes(grid)
    brackets = [_bracket(grid, name, count, lattice, block) for name, count in zip(names, grid.shape, strict=True)]
    wanted = [np.union1d(bracket.lower, bracket.upper) for bracket in brackets]
    values = _read(grid, wanted)
    for axis, (bracket, indices) in enumerate(zip(brackets, wanted, strict=True)):
        lower, upper = (values.take(np.searchsorted(indices, side), axis) for side in (bracket.lower, bracket.upper))
        lower = np.where(np.isnan(lower), upper, lower)
        upper = np.where(np.isnan(upper), lower, upper)
        with np.errstate(invalid="ignore"):
            values = lower + bracket.share.reshape(-1, *[1] * (len(names) - 1 - axis)) * (upper - lower)
    shape = [count if name in names else 1 for name, count in zip(lattice.axes, block.shape, strict=True)]
    return np.broadcast_to(values.reshape(shape), block.shape)
