"""A file that has values only on a surface, as an earlier run's frame does, at the surface's points on this lattice."""

import numpy as np

from mpird.inputs.raster import Raster
from mpird.inputs.resample import resample
from mpird.lattice.geometry import Block, Lattice
from mpird.model.surfaces import Surface
from mpird.model.system import System
from mpird.stepping.surfaces.cells import SurfaceCells, cells_in, cells_near, steps_within
from mpird.stepping.surfaces.fits import REACH, in_batches, surroundings, weighted, weights_along


def _in_pixels(raster: Raster, positions: np.ndarray, lattice: Lattice) -> tuple[np.ndarray, np.ndarray] | None:
    """The positions as counts of pixels from the first one's centre, and the pixels' sides, if those are even."""
    sides = np.multiply(lattice.shape, lattice.spacings) / raster.shape
    firsts = lattice.origin + sides / 2
    for axis, points in enumerate(raster.positions.values()):
        if points is not None and len(points) > 1:
            firsts[axis], sides[axis] = points[0], (points[-1] - points[0]) / (len(points) - 1)
            if not np.allclose(np.diff(points), sides[axis]):
                return None
    return (positions - firsts) / sides, sides


def _read(raster: Raster, pixels: np.ndarray, lattice: Lattice) -> np.ndarray:
    """Infinite beyond the file, unless the axis wraps."""
    is_real = ((pixels >= 0) & (pixels < raster.shape) | lattice.periodic).all(axis=-1)
    wanted, values = (pixels % raster.shape)[is_real], np.full(is_real.shape, np.inf)
    if len(wanted):
        low, high = wanted.min(axis=0).tolist(), (wanted.max(axis=0) + 1).tolist()
        values[is_real] = raster.read(tuple(map(slice, low, high)))[tuple((wanted - low).T)]
    return values


def _fitted(
    raster: Raster, cells: SurfaceCells, shown: SurfaceCells, lattice: Lattice, usual: np.ndarray
) -> np.ndarray:
    """Each pixel's value belongs to the surface's point nearest to it, so only its place along the surface counts."""
    places = cells.places(lattice)
    if (found := _in_pixels(raster, places, lattice)) is None:
        return usual
    counted, sides = found
    pixels = np.rint(counted).astype(int)[:, None] + steps_within(REACH, lattice.dimension)
    values = _read(raster, pixels, lattice)
    normals = surroundings(shown, places, lattice).normals
    points = (pixels - counted[:, None]) * sides / sides.max()
    depths = (points * normals[:, None]).sum(axis=-1)
    # A pixel that is further off belongs to another layer.
    is_known = np.isfinite(values) & (np.abs(depths) < 1.2)
    fitted = weighted(weights_along(points - depths[..., None] * normals[:, None], is_known, normals, 1), values)
    # On the file's own lattice, a cell that was shown gets the very same value back.
    centres = counted - lattice.spacing * cells.offsets / sides
    is_same = (np.abs(pixels - centres[:, None]) < 1e-6).all(axis=-1) & np.isfinite(values)
    fitted = np.where(is_same.any(axis=1), np.where(is_same, values, 0).sum(axis=1), fitted)
    return np.where(np.isnan(values).any(axis=1) & np.isfinite(fitted), fitted, usual)


def on_surface(raster: Raster, surface: Surface, system: System, lattice: Lattice, block: Block) -> np.ndarray | None:
    """Over a block, or None for a file that cannot be such a one. Where it has no gap, it is read as for a volume."""
    if raster.mesh or raster.axes != lattice.axes:
        return None
    cells, result = cells_in(block, surface, system, lattice), np.zeros(block.shape)
    if not len(cells):
        return result
    for slab in block.slabs(1 << 18):
        result[slab.within(block)] = resample(raster, lattice, slab)
    shown = cells_near(cells.indices, 2 * REACH, lattice.whole, surface, system, lattice).shown
    for batch in in_batches(len(cells) if len(shown) else 0):
        own = cells.only(np.arange(len(cells))[batch])
        result[own.within(block)] = _fitted(raster, own, shown, lattice, result[own.within(block)])
    return result
