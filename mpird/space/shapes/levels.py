"""A picture or an array as a function that can be asked anywhere, so that a wall can be found between its pixels."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from mpird.inputs.meshes import Stretches
from mpird.inputs.raster import Raster
from mpird.lattice.geometry import Block, Lattice
from mpird.lattice.ghosts import cells_behind

# In pixels: how far the steps of a black and white edge are smoothed, and how far that reaches.
_BLUR, _BLUR_REACH = 1.2, 4
_LEAST_CONTRAST = 0.02
# A pixel is thin if none within so many of it is deep in its own colour. Steps are kept so much further around it.
_THIN_REACH, _KEPT_REACH = 2, 3
_REACH = _BLUR_REACH + _THIN_REACH + _KEPT_REACH
# Even pixels differ in size by rounding alone, so the least of so many stands for all.
_MOST_MEASURED = 1 << 16


def _without_steps(pixels: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """A staircase has too much area. Each pixel stays on its side of ½, and thin walls are made tight."""
    inside = np.where(smooth < 0.4, 1, np.maximum(smooth, 0.5 + _LEAST_CONTRAST))
    return np.where(pixels > 0.5, inside, np.where(smooth > 0.6, -1, np.minimum(smooth, 0.5 - _LEAST_CONTRAST)))


def _near_thin_parts(pixels: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """Smoothing would cut a pore of one or two pixels into pieces, or change its width. So there the steps are kept."""
    most = ndimage.maximum_filter(smooth, 2 * _THIN_REACH + 1, mode="nearest")
    least = ndimage.minimum_filter(smooth, 2 * _THIN_REACH + 1, mode="nearest")
    return ndimage.maximum_filter(np.where(pixels > 0.5, most < 0.7, least > 0.3), 2 * _KEPT_REACH + 1, mode="nearest")


def stretches_of(region: Block, lattice: Lattice, margin: int) -> Stretches:
    """Where a region's cells lie, with a margin. Across a periodic seam that is at both ends, and not between them."""
    stretches = []
    for axis, part in enumerate(region.grown(margin).slices):
        cells = np.unique(cells_behind(np.arange(part.start, part.stop), lattice.shape[axis], lattice.periodic[axis]))
        runs = np.split(cells, np.flatnonzero(np.diff(cells) > 1) + 1)
        origin, spacing = lattice.origin[axis], lattice.spacings[axis]
        stretches.append([(origin + run[0] * spacing, origin + (run[-1] + 1) * spacing) for run in runs])
    return stretches


class _Window:
    """The pixels along one axis that bear on some stretches. Their runs are held one after another."""

    def __init__(self, raster: Raster, name: str, lattice: Lattice, stretches: Sequence[tuple[float, float]]) -> None:
        axis, count, own = lattice.axes.index(name), raster.shape[raster.axes.index(name)], raster.positions.get(name)
        origin, even = lattice.origin[axis], lattice.spacings[axis] * lattice.shape[axis] / count

        def knots(pixels: np.ndarray) -> np.ndarray:
            return origin + (pixels + 0.5) * even if own is None else own[pixels]

        def pixel_below(position: float) -> int:
            found = math.floor((position - origin) / even - 0.5) if own is None else np.searchsorted(own, position) - 1
            return min(max(int(found), 0), count - 1)

        self.pixel = np.diff(knots(np.arange(min(count, _MOST_MEASURED))) if own is None else own).min(initial=np.inf)
        ranges = (
            np.arange(max(pixel_below(low) - _REACH - 1, 0), min(pixel_below(high) + _REACH + 3, count))
            for low, high in stretches
        )
        pixels = np.unique(np.concatenate(list(ranges)))
        runs = np.split(pixels, np.flatnonzero(np.diff(pixels) > 1) + 1)
        self.parts = [slice(int(run[0]), int(run[-1]) + 1) for run in runs]
        self._pixels, self._knots = pixels.astype(float), knots(pixels)

    def places(self, positions: np.ndarray) -> np.ndarray:
        """They are found in the whole file's numbers first, so that their rounding is the same in any window."""
        places = np.interp(positions, self._knots, self._pixels)
        skipped = self.parts[0].start
        for before, after in itertools.pairwise(self.parts):
            skipped = skipped + (places >= after.start) * (after.start - before.stop)
        return places - skipped


def _joined(raster: Raster, windows: Sequence[_Window], fixed: tuple[slice, ...] = ()) -> np.ndarray:
    """What smoothing mixes up where two runs meet lies in their margins."""
    if len(fixed) == len(windows):
        return raster.read(fixed)
    pieces = [_joined(raster, windows, (*fixed, part)) for part in windows[len(fixed)].parts]
    return np.concatenate(pieces, len(fixed)) if len(pieces) > 1 else pieces[0]


class Levels:
    """Reads only what lies in some stretches. Positions have axes (the lattice's axes, point)."""

    def __init__(self, raster: Raster, lattice: Lattice, stretches: Stretches) -> None:
        self._axes = [lattice.axes.index(name) for name in raster.axes]
        self._windows = [_Window(raster, lattice.axes[axis], lattice, stretches[axis]) for axis in self._axes]
        self._pixels = [window.pixel for window in self._windows]
        values = np.nan_to_num(_joined(raster, self._windows))
        self._values, self._has_steps = values, np.zeros(values.shape, bool)
        if raster.is_black_and_white():
            smooth = ndimage.gaussian_filter(values, _BLUR, mode="nearest", radius=_BLUR_REACH)
            self._values, self._has_steps = _without_steps(values, smooth), _near_thin_parts(values, smooth)
        self._extremes: dict[tuple[int, ...], list[np.ndarray]] = {}

    def _places(self, positions: np.ndarray) -> np.ndarray:
        pairs = zip(self._axes, self._windows, strict=True)
        return np.array([window.places(positions[axis]) for axis, window in pairs])

    def _nearest(self, places: np.ndarray) -> tuple[np.ndarray, ...]:
        below = places.astype(int)
        return tuple(below + (places - below >= 0.5))

    def at(self, positions: np.ndarray) -> np.ndarray:
        places = self._places(positions)
        nearest = self._nearest(places)
        between = ndimage.map_coordinates(self._values, places, order=1, mode="nearest")
        return np.where(self._has_steps[nearest], self._values[nearest], between)

    def _find_extremes(self, sides: tuple[int, ...]) -> list[np.ndarray]:
        if sides not in self._extremes:
            options = {"size": sides, "origin": [-(side // 2) for side in sides], "mode": "nearest"}
            picks = ndimage.minimum_filter, ndimage.maximum_filter
            self._extremes[sides] = [pick(self._values, **options) for pick in picks]
        return self._extremes[sides]

    def bounds(self, low: np.ndarray, high: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over boxes no larger than `sizes`."""
        spans = sizes[self._axes] / self._pixels
        if np.count_nonzero(sizes) == 1 and spans.max() < 0.2:
            ends = self.at(low), self.at(high)
            return np.minimum(*ends), np.maximum(*ends)
        places = self._places(low)
        corner, pixel = tuple(places.astype(int)), self._nearest(places)
        least, most = self._find_extremes(tuple((np.ceil(spans).astype(int) + 2).tolist()))
        is_one_pixel = self._has_steps[pixel] & np.equal(pixel, self._nearest(self._places(high))).all(axis=0)
        return np.where(is_one_pixel, self._values[pixel], least[corner]), np.where(
            is_one_pixel, self._values[pixel], most[corner]
        )
