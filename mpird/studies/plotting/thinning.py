"""Reading fewer cells than a frame has, as a picture has few pixels. No frame is ever held whole."""

import math
from collections.abc import Mapping

import numpy as np

from mpird.storage.reader import Run, surface_given

# A field is sparse if it lives on a surface, or if fewer of its cells than this have values.
_SPARSE_SHARE = 0.25
_CELLS_AT_ONCE = 1 << 20


def cells_kept(count: int, most: int) -> range:
    """Every so many cells of an axis, with as many left over at one end as at the other."""
    step = math.ceil(count / most)
    return range((count - 1) % step // 2, count, step)


def is_sparse(run: Run, name: str, values: np.ndarray) -> bool:
    return surface_given(run, name) is not None or bool(np.mean(~np.isnan(values)) < _SPARSE_SHARE)


def _read(run: Run, name: str, frame: int, cells: Mapping[str, range], cuts: Mapping[str, int]) -> np.ndarray:
    slices = {axis: slice(own.start, own.stop, own.step) for axis, own in cells.items()}
    return np.asarray(run[name][(frame, *(slices.get(axis, cuts.get(axis, 0)) for axis in run.coordinates))], float)


def read_thinned(
    run: Run, name: str, frame: int, kept: Mapping[str, range], cuts: Mapping[str, int], gathers: bool | None = None
) -> np.ndarray:
    """The cells that are `kept` along some axes, in array order. Other axes are cut at a cell: by default the first.

    A surface is one cell thick, and would mostly fall between the kept cells. So with `gathers`, one that has no value
    takes that of another cell in its block. By default, this is done for sparse fields.
    """
    values = _read(run, name, frame, kept, cuts)
    is_empty = np.isnan(values)
    if all(own.step == 1 for own in kept.values()) or not is_empty.any():
        return values
    if not (is_sparse(run, name, values) if gathers is None else gathers):
        return values
    whole = {axis: range(len(run.coordinates[axis])) for axis in kept}
    (first, layers), *others = whole.items()
    depth = max(1, _CELLS_AT_ONCE // math.prod(len(cells) for _, cells in others))
    gathered = np.full_like(values, np.nan)
    for start in layers[::depth]:
        slab = _read(run, name, frame, whole | {first: layers[start : start + depth]}, cuts)
        found = np.argwhere(~np.isnan(slab))
        offsets = [own.start - own.step // 2 - start * (axis == first) for axis, own in kept.items()]
        blocks = np.clip((found - offsets) // [own.step for own in kept.values()], 0, np.subtract(values.shape, 1))
        gathered[tuple(blocks.T)] = slab[tuple(found.T)]
    return np.where(is_empty, gathered, values)
