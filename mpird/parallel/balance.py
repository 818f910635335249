"""Cutting a lattice by its work, which a coarse map gives, and not by its volume."""

import numpy as np

Cuts = tuple[tuple[int, ...], ...]


def even_cuts(work: np.ndarray, shape: tuple[int, ...], counts: tuple[int, ...], thinnest: int) -> Cuts:
    """Along each axis, the cuts that leave the same work in every slab."""
    result = []
    for axis, (cells, count) in enumerate(zip(shape, counts, strict=True)):
        so_far = np.cumsum([0, *np.moveaxis(work, axis, 0).reshape(work.shape[axis], -1).sum(axis=1)])
        cuts = np.rint(np.interp(np.linspace(0, so_far[-1], count + 1), so_far, np.linspace(0, cells, len(so_far))))
        least = thinnest * np.arange(count + 1) * (count > 1)
        spare = np.maximum.accumulate(np.clip(cuts - least, 0, cells - least[-1]))
        result.append(tuple((spare + least).astype(int).tolist()))
    return tuple(result)


def most_work(work: np.ndarray, cuts: Cuts) -> float:
    """In any one block."""
    for axis, own in enumerate(cuts):
        so_far = np.insert(np.cumsum(np.moveaxis(work, axis, -1), axis=-1), 0, 0, axis=-1)
        places = np.array(own) * work.shape[axis] / own[-1]
        below = np.minimum(places.astype(int), work.shape[axis] - 1)
        at_cuts = so_far[..., below] + (places - below) * (so_far[..., below + 1] - so_far[..., below])
        work = np.moveaxis(np.diff(at_cuts), -1, axis)
    return float(work.max())
