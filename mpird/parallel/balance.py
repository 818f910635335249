"""Cutting a lattice by its work, which a coarse map gives, and not by its volume."""

import numpy as np

Cuts = tuple[tuple[int, ...], ...]


def even_cuts(work: np.ndarray, shape: tuple[int, ...], counts: tuple[int, ...], thinnest: int) -> Cuts:
    """Along each axis, the cuts that leave the same work in every slab."""
    result = []
    for axis, (cells, count) in enumerate(zip(shape, counts, strict=True)):
        so_far = np.cumsum(np.append(0, work.sum(axis=tuple(other for other in range(work.ndim) if other != axis))))
        cuts = np.rint(np.interp(np.linspace(0, so_far[-1], count + 1), so_far, np.linspace(0, cells, len(so_far))))
        least = thinnest * np.arange(count + 1) * (count > 1)
        spare = np.maximum.accumulate(np.clip(cuts - least, 0, cells - least[-1]))
        result.append(tuple((spare + least).astype(int).tolist()))
    return tuple(result)


def _contending(cuts: tuple[int, ...], layers: int) -> np.ndarray:
    """The ends of the slabs that could hold the heaviest block, in layers of the map.

    Of the slabs that lie within one layer, that is only the thickest. So there are at most two for each layer.
    """
    places = np.array(cuts) * layers / cuts[-1]
    lows, highs = places[:-1], places[1:]
    groups = 2 * lows.astype(int) + (highs > np.floor(lows) + 1)
    order = np.lexsort((lows - highs, groups))
    kept = order[np.unique(groups[order], return_index=True)[1]]
    return np.array([lows[kept], highs[kept]])


def _summed(layers: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The work in slabs along the last axis, a few rows at a time, to bound temporary memory."""
    below, rows = np.minimum(ends.astype(int), layers.shape[-1] - 1), np.atleast_2d(layers)
    slabs = []
    for part in np.array_split(rows, min(len(rows), 8)):
        at_ends = np.cumsum(part, axis=-1)[..., below] - (below + 1 - ends) * part[..., below]
        slabs.append(at_ends[..., 1, :] - at_ends[..., 0, :])
    return np.concatenate(slabs).reshape(*layers.shape[:-1], -1)


def most_work(work: np.ndarray, cuts: Cuts) -> float:
    """In any one block. This is asked of hundreds of grids, so its cost must not grow with their blocks."""
    # The axes with the fewest cuts shrink the map most, and so go first.
    for axis in sorted(range(work.ndim), key=lambda axis: len(cuts[axis])):
        slabs = _summed(np.moveaxis(work, axis, -1), _contending(cuts[axis], work.shape[axis]))
        work = np.moveaxis(slabs, -1, axis)
    return float(work.max())
