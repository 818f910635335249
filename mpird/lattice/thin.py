"""Small pictures of a field that is one cell thick, and NaN elsewhere. Taking every nth cell would lose it."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from mpird.lattice.geometry import AXES, Block

_CELLS_AT_ONCE = 1 << 20


def is_curve(values: np.ndarray) -> bool:
    """Whether a 2D array's values lie along lines. A plane that a surface lies in is filled."""
    is_there = np.pad(np.isfinite(values), 1, "edge")
    is_surrounded = (
        is_there[1:-1, 1:-1] & is_there[2:, 1:-1] & is_there[:-2, 1:-1] & is_there[1:-1, 2:] & is_there[1:-1, :-2]
    )
    return bool(is_surrounded.sum() <= 0.3 * np.isfinite(values).sum())


def thickened(values: np.ndarray, cells: int) -> np.ndarray:
    """Each empty cell of a 2D array takes the nearest value within so many cells."""
    padded, result = np.pad(values, cells, constant_values=np.nan), values.copy()
    for step in sorted(itertools.product(range(-cells, cells + 1), repeat=2), key=lambda step: math.hypot(*step)):
        moved = padded[Block(tuple(cells + own for own in step), values.shape).slices]
        np.copyto(result, moved, where=np.isnan(result))
    return result


def axis_of_view(surface: object, shape: Sequence[int]) -> int | None:
    """The array's axis along which to look at a config's `surface`, if it takes three."""
    if len(shape) < 3 or min(shape) == 1:
        return None
    return next((2 - n for n, axis in enumerate(AXES) if surface in (f"{axis}_low", f"{axis}_high")), 0)


def from_outside(
    read: Callable[[tuple[slice, ...]], np.ndarray], shape: Sequence[int], surface: object, pixels: int
) -> np.ndarray:
    """With at most two axes, of at most so many pixels. In 3D it is what is seen from above, or facing a side.

    `read` gives a box of the field, which is never held whole.
    """
    view, step = axis_of_view(surface, shape), math.ceil(max(shape) / pixels)
    kept = [axis for axis, count in enumerate(shape) if count > 1 and axis != view] or [len(shape) - 1]
    picture = np.full([-(-shape[axis] // step) for axis in kept], np.nan)
    for slab in Block((0,) * len(shape), tuple(shape)).slabs(_CELLS_AT_ONCE):
        values = read(slab.slices)
        cells = np.argwhere(~np.isnan(values))
        # In storage order, the last value to fall on a pixel is the highest.
        picture[tuple(((cells + slab.start)[:, kept] // step).T)] = values[tuple(cells.T)]
    return thickened(picture, max(picture.shape) // 64) if picture.ndim == 2 and is_curve(picture) else picture
