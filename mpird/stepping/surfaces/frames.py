"""A picture of a species on a surface, such as an earlier run's frame, at the surface's points on this lattice."""

from dataclasses import replace

import numpy as np

from mpird.inputs.raster import Raster
from mpird.inputs.resample import resample
from mpird.lattice.geometry import Block, Lattice
from mpird.model.surfaces import Surface
from mpird.model.system import System
from mpird.stepping.surfaces.cells import SurfaceCells, cells_in, cells_near
from mpird.stepping.surfaces.fits import REACH, Fit, cells_of

# A file with fewer pixels along an axis cannot show a surface, and is a field that fills the box.
_FEWEST_PIXELS = 8
_SLAB_CELLS = 1 << 18


def _pixels_as_lattice(raster: Raster, lattice: Lattice) -> Lattice | None:
    """If they tile the lattice's box."""
    if raster.mesh or raster.axes != lattice.axes:
        return None
    if any(own < min(_FEWEST_PIXELS, count) for own, count in zip(raster.shape, lattice.shape, strict=True)):
        return None
    sides = tuple((np.divide(lattice.shape, raster.shape) * lattice.spacings).tolist())
    pixels = replace(lattice, shape=tuple(raster.shape), spacing=min(sides), unequal=sides * (len(set(sides)) > 1))
    for axis, points in enumerate(raster.positions.values()):
        if points is not None and not np.allclose(points, pixels.centres(axis), rtol=0, atol=1e-3 * sides[axis]):
            return None
    return pixels


def _read(raster: Raster, cells: SurfaceCells) -> np.ndarray:
    values = np.empty(len(cells))
    if len(cells):
        low = cells.indices.min(axis=0)
        for slab in Block(tuple(low.tolist()), tuple((cells.indices.max(axis=0) + 1 - low).tolist())).slabs(
            _SLAB_CELLS
        ):
            if (is_in := cells.are_in(slab)).any():
                values[is_in] = raster.read(slab.slices)[cells.only(is_in).within(slab)]
    return values


def on_surface(raster: Raster, surface: Surface, system: System, lattice: Lattice, block: Block) -> np.ndarray | None:
    """Over a block, or None for a file that is to be read as for a volume.

    Only the pixels that the surface cuts count, each for the surface's point that is nearest to it, as in a frame.
    """
    if not (pixels := _pixels_as_lattice(raster, lattice)):
        return None
    cells, result = cells_in(block, surface, system, lattice), np.zeros(block.shape)
    if not len(cells):
        return result
    places = cells.places(lattice)
    cut = cells_near(cells_of(places, pixels), REACH + 1, pixels.whole, surface, system, pixels).shown
    values = _read(raster, cut)
    cut, values = cut.only(~np.isnan(values)), values[~np.isnan(values)]
    found = Fit(cut, places, pixels, degree=1 + raster.is_smooth)(values)
    if pixels.shape == lattice.shape:
        rows = cut.rows_of(cells.indices, pixels)
        found[rows >= 0] = values[rows[rows >= 0]]
    result[cells.within(block)] = found
    # Where those pixels have no value, as if the file's surface was a little different, any others nearby must do.
    for slab in block.slabs(_SLAB_CELLS):
        if np.isnan(own := result[slab.within(block)]).any():
            np.copyto(own, resample(raster, lattice, slab), where=np.isnan(own))
    return result
