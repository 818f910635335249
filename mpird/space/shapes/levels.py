"""A picture or an array as a function that can be asked anywhere, so that a wall can be found between its pixels."""

import functools

import numpy as np
from scipy import ndimage

from mpird.inputs.raster import Raster
from mpird.lattice.geometry import Lattice

# In pixels: how far the steps of a black and white edge are smoothed, and how far that reaches.
_BLUR, _BLUR_REACH = 1.2, 4
_LEAST_CONTRAST = 0.02
# A pixel is thin if none within so many of it is deep in its own colour. Steps are kept so much further around it.
_THIN_REACH, _KEPT_REACH = 2, 3
_REACH = _BLUR_REACH + _THIN_REACH + _KEPT_REACH


def _without_steps(pixels: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """A staircase has too much area. Each pixel stays on its side of ½, and thin walls are made tight."""
    inside = np.where(smooth < 0.4, 1, np.maximum(smooth, 0.5 + _LEAST_CONTRAST))
    return np.where(pixels > 0.5, inside, np.where(smooth > 0.6, -1, np.minimum(smooth, 0.5 - _LEAST_CONTRAST)))


def _near_thin_parts(pixels: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """Smoothing would cut a pore of one or two pixels into pieces, or change its width. So there the steps are kept."""
    most = ndimage.maximum_filter(smooth, 2 * _THIN_REACH + 1, mode="nearest")
    least = ndimage.minimum_filter(smooth, 2 * _THIN_REACH + 1, mode="nearest")
    return ndimage.maximum_filter(np.where(pixels > 0.5, most < 0.7, least > 0.3), 2 * _KEPT_REACH + 1, mode="nearest")


class Levels:
    """Reads only what lies between two corners. Positions have axes (the lattice's axes, point)."""

    def __init__(self, raster: Raster, lattice: Lattice, low: np.ndarray, high: np.ndarray) -> None:
        self._axes = [lattice.axes.index(name) for name in raster.axes]
        self._knots = []
        for axis, count in zip(self._axes, raster.shape, strict=True):
            pixel = lattice.spacings[axis] * lattice.shape[axis] / count
            own = raster.positions.get(lattice.axes[axis])
            self._knots.append(lattice.origin[axis] + (np.arange(count) + 0.5) * pixel if own is None else own)
        self._pixels = [np.diff(knots).min(initial=np.inf) for knots in self._knots]
        self._first = np.maximum(self._indices(low[:, None])[:, 0].astype(int) - _REACH - 1, 0)
        last = self._indices(high[:, None])[:, 0].astype(int) + _REACH + 3
        values = np.nan_to_num(
            raster.read(tuple(map(slice, self._first.tolist(), np.minimum(last, raster.shape).tolist())))
        )
        self._values, self._has_steps = values, np.zeros(values.shape, bool)
        if np.isin(raster.some_planes(5), (0, 1)).all():
            smooth = ndimage.gaussian_filter(values, _BLUR, mode="nearest", radius=_BLUR_REACH)
            self._values, self._has_steps = _without_steps(values, smooth), _near_thin_parts(values, smooth)
        self._extremes = functools.cache(self._find_extremes)

    def _indices(self, positions: np.ndarray) -> np.ndarray:
        pairs = zip(self._axes, self._knots, strict=True)
        return np.array([np.interp(positions[axis], knots, np.arange(len(knots))) for axis, knots in pairs])

    def _nearest(self, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        places = np.floor(self._indices(positions) + 0.5).astype(int) - self._first[:, None]
        return tuple(np.clip(places, 0, np.array(self._values.shape)[:, None] - 1))

    def at(self, positions: np.ndarray) -> np.ndarray:
        places, nearest = self._indices(positions) - self._first[:, None], self._nearest(positions)
        between = ndimage.map_coordinates(self._values, places, order=1, mode="nearest")
        return np.where(self._has_steps[nearest], self._values[nearest], between)

    def _find_extremes(self, sides: tuple[int, ...]) -> list[np.ndarray]:
        options = {"size": sides, "origin": [-(side // 2) for side in sides], "mode": "nearest"}
        return [pick(self._values, **options) for pick in (ndimage.minimum_filter, ndimage.maximum_filter)]

    def bounds(self, low: np.ndarray, high: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over boxes no larger than `sizes`."""
        spans = sizes[self._axes] / self._pixels
        if np.count_nonzero(sizes) == 1 and spans.max() < 0.2:
            ends = self.at(low), self.at(high)
            return np.minimum(*ends), np.maximum(*ends)
        corner = tuple(self._indices(low).astype(int) - self._first[:, None])
        least, most = self._extremes(tuple((np.ceil(spans).astype(int) + 2).tolist()))
        pixel = self._nearest(low)
        is_one_pixel = self._has_steps[pixel] & np.equal(pixel, self._nearest(high)).all(axis=0)
        return np.where(is_one_pixel, self._values[pixel], least[corner]), np.where(
            is_one_pixel, self._values[pixel], most[corner]
        )
