"""A domain's condition, asked at any point or over any box, and where lines leave it.

Points count cells from the lattice's low corner, and have axes (axis, point). Past a wall, the shape is mirrored.
"""

import functools
import itertools
from typing import Any

import numpy as np

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import Node, symbols
from mpird.expressions.intervals import enclose
from mpird.inputs.meshes import Patch
from mpird.lattice.geometry import Block, Lattice
from mpird.lattice.ghosts import cells_behind
from mpird.model.system import System

OUTSIDE, INSIDE, DOUBTFUL = range(3)
# Every point is moved by so many cells, so that none lies exactly on a wall with a round position.
_NUDGES = (1e-7, 0.73e-7, 0.41e-7)
# A share of a cell this near to none or all of it is taken to be so.
NEARLY = 1e-6
_HALVINGS, _COARSE, _AT_ONCE, _CLOSE = 26, 4, 1 << 15, 0.25
# A gap in a line is looked for down to 2⁻¹⁶ cells, unless the bounds stay too wide in many pieces.
_DEEPEST_SEARCH, _MOST_PIECES = 16, 16


class Shape:
    """Only to be asked within `region`, or a cell beyond."""

    def __init__(self, graph: Node, system: System, lattice: Lattice, region: Block) -> None:
        # Imported late, as SciPy would delay every run's start.
        from mpird.space.shapes.levels import Levels, stretches_of

        self._graph, self._lattice, used = graph, lattice, symbols(graph)
        # A membrane needs a cut cell, even where it lies on the seam of a periodic axis.
        self._seams = [
            axis for axis, wraps in enumerate(lattice.periodic) if wraps and (system.membranes or system.surfaces)
        ]
        self._constants = {name: value for name, value in system.scope.constants.items() if name in used}
        self._real = [
            cells_behind(np.arange(part.start, part.stop), count, wraps)
            for part, count, wraps in zip(region.slices, lattice.shape, lattice.periodic, strict=True)
        ]
        stretches = stretches_of(region, lattice, 2 * _COARSE)
        rasters = {key: raster for key, raster in system.scope.rasters.items() if key in used}
        self._meshes = {key: Patch(raster.mesh, stretches) for key, raster in rasters.items() if raster.mesh}
        self._levels = {key: Levels(raster, lattice, stretches) for key, raster in rasters.items() if not raster.mesh}

    def _positions(self, points: np.ndarray, wraps: bool = False) -> np.ndarray:
        """The lattice's own sides are never a domain's, so points on them are moved in, unless a seam `wraps`."""
        lattice, result = self._lattice, np.empty(points.shape)
        for axis, (places, count) in enumerate(zip(points, lattice.shape, strict=True)):
            if places.size and not 0 <= places.min() <= places.max() <= count:
                folded = places % count if lattice.periodic[axis] else count - np.abs(count - places % (2 * count))
                places = np.where((places < 0) | (places > count), folded, places)
            places = places % count if wraps and axis in self._seams else places
            inside = np.clip(places + _NUDGES[axis], _NUDGES[axis], count - _NUDGES[axis])
            result[axis] = lattice.origin[axis] + inside * lattice.spacings[axis]
        return result

    def holds(self, points: np.ndarray, along: int = -1) -> np.ndarray:
        """`along` is an axis that the next points will differ in alone, which saves a surface work."""
        positions = self._positions(points, wraps=True)
        values = self._constants | dict(zip(self._lattice.axes, positions, strict=True))
        values |= {key: levels.at(positions) for key, levels in self._levels.items()}
        values |= {key: 1.0 * mesh.encloses(positions, along % 3) for key, mesh in self._meshes.items()}
        return np.broadcast_to(evaluate([self._graph], values)[0] != 0, points.shape[1])

    def judge(self, corners: np.ndarray, sides: np.ndarray, ends: np.ndarray | None = None) -> np.ndarray:
        """Whether each box is OUTSIDE, INSIDE or DOUBTFUL. `ends` are the far corners, if nearer than `sides`."""
        ends = corners + sides[:, None] if ends is None else ends
        kinds = self._judged(corners, sides, ends).copy()
        for count in range(1, len(self._seams) + 1):
            for axes in map(list, itertools.combinations(self._seams, count)):
                # A box that ends on a seam has its far corners at the lattice's other end.
                own = np.flatnonzero((ends[axes] == np.array(self._lattice.shape)[axes, None]).all(axis=0))
                low, high = corners[:, own], ends[:, own]
                low[axes] = high[axes] = 0
                beyond, is_flat = (
                    self._judged(low, sides, high),
                    (corners[axes][:, own] == ends[axes][:, own]).all(axis=0),
                )
                kinds[own] = np.where(is_flat | (beyond == kinds[own]), beyond, DOUBTFUL)
        return kinds

    def _judged(self, corners: np.ndarray, sides: np.ndarray, ends: np.ndarray) -> np.ndarray:
        one, other = self._positions(corners), self._positions(ends)
        low, high, sizes = np.minimum(one, other), np.maximum(one, other), sides * self._lattice.spacings
        ranges: dict[str, tuple[Any, Any]] = {name: (value, value) for name, value in self._constants.items()}
        ranges |= dict(zip(self._lattice.axes, zip(low, high, strict=True), strict=True))
        ranges |= {key: levels.bounds(low, high, sizes) for key, levels in self._levels.items()}
        for key, mesh in self._meshes.items():
            axis = int(np.argmax(sides))
            if np.count_nonzero(sides) == 1:
                is_near = mesh.is_crossed(low, high, axis)
            else:
                is_near = mesh.is_near((low + high) / 2, float(np.linalg.norm(sizes)) / 2)
            inside = mesh.encloses(low, axis)
            ranges[key] = 1.0 * (inside & ~is_near), 1.0 * (inside | is_near)
        ((least, most),) = enclose([self._graph], ranges)
        return np.broadcast_to(np.where(least > 0, INSIDE, np.where(most == 0, OUTSIDE, DOUBTFUL)), corners.shape[1])

    def _judged_cubes(self, corners: np.ndarray, side: int) -> np.ndarray:
        sides, limits = np.full(len(corners), float(side)), np.array(self._lattice.shape)[:, None]
        parts = np.array_split(corners, 1 + corners.shape[1] // _AT_ONCE, axis=1)
        return np.concatenate([self.judge(part, sides, np.minimum(part + side, limits)) for part in parts])

    @functools.cached_property
    def kinds(self) -> np.ndarray:
        """Of all the region's cells. Larger boxes are judged first, so that only those near the wall cost much."""
        boxes, places = zip(*(np.unique(real // _COARSE, return_inverse=True) for real in self._real), strict=True)
        corners = _COARSE * np.array(np.meshgrid(*boxes, indexing="ij"), float)
        kinds = self._judged_cubes(corners.reshape(len(boxes), -1), _COARSE).reshape(corners.shape[1:]).astype(np.int8)
        for axis, own in enumerate(places):
            kinds = kinds.take(own, axis)
        cells = np.nonzero(kinds == DOUBTFUL)
        kinds[cells] = self._judged_cubes(
            np.array([real[own] for real, own in zip(self._real, cells, strict=True)], float), 1
        )
        return kinds

    def _gaps(self, starts: np.ndarray, axis: int, usual: int = INSIDE) -> np.ndarray:
        """Along each line of one cell's length, some place that is not as `usual`, or NaN. It may be however thin."""
        found, along = np.full(starts.shape[1], np.nan), np.eye(len(starts))[axis]
        lines, firsts = np.arange(len(found)), np.zeros(len(found))
        for depth in range(1, _DEEPEST_SEARCH + 1):
            half = 0.5**depth
            is_out = self.holds(starts[:, lines] + along[:, None] * (firsts + half), axis) != (usual == INSIDE)
            np.fmin.at(found, lines[is_out], firsts[is_out] + half)
            goes_on = np.isnan(found[lines]) & (np.bincount(lines, minlength=len(found))[lines] <= _MOST_PIECES)
            lines, firsts = np.tile(lines[goes_on], 2), np.concatenate([firsts[goes_on], firsts[goes_on] + half])
            is_open = self.judge(starts[:, lines] + along[:, None] * firsts, along * half) != usual
            lines, firsts = lines[is_open], firsts[is_open]
            if not len(lines):
                break
        return found

    def _edge(self, starts: np.ndarray, axis: int, inner: float, outer: np.ndarray) -> np.ndarray:
        """How far from `inner` each line meets the wall, given a place along it that is outside."""
        points, known, step = starts.copy(), np.full(len(outer), inner), outer - inner
        for _ in range(_HALVINGS if len(outer) else 0):
            step = step / 2
            points[axis] = starts[axis] + (known + step)
            known = known + step * self.holds(points, axis)
        distances = np.abs(known + step / 2 - inner)
        return np.where(distances < NEARLY, 0.0, np.where(distances > 1 - NEARLY, 1.0, distances))

    def wall_beyond(self, points: np.ndarray, axis: int, way: int) -> np.ndarray:
        """How far on from each point the shape ends, going one way along an axis. 0 unless a wall is close by."""
        reach, result = way * _CLOSE * np.eye(len(points))[axis, :, None], np.zeros(points.shape[1])
        own = self.holds(points - reach, axis) & ~self.holds(points + reach, axis)
        result[own] = self._edge((points - reach)[:, own], axis, 0.0, np.full(own.sum(), 2 * way * _CLOSE)) - _CLOSE
        return np.where(np.abs(result) < NEARLY, 0.0, result)

    def hidden_stretches(self, starts: np.ndarray, axis: int) -> np.ndarray:
        """For lines of one cell's length that are outside at both ends: how much lies inside. Otherwise infinity."""
        along, lengths = np.eye(len(starts))[axis, :, None], np.full(starts.shape[1], np.inf)
        lines = np.flatnonzero(~self.holds(starts, axis) & ~self.holds(starts + along, axis))
        places = self._gaps(starts[:, lines], axis, OUTSIDE) if len(lines) else np.zeros(0)
        lines, places = lines[~np.isnan(places)], places[~np.isnan(places)]
        points = starts[:, lines] + along * places
        lengths[lines] = sum(self._edge(points, axis, 0.0, end - places) for end in (0, 1))
        return lengths

    def stretches(self, starts: np.ndarray, axis: int, are_inside: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        """For lines of one cell's length: how far each stays inside from its start, from its end, and if whole."""
        gaps, both = np.full(starts.shape[1], np.nan), are_inside[0] & are_inside[1]
        gaps[both] = self._gaps(starts[:, both], axis)
        is_whole = both & np.isnan(gaps)
        reaches = [1.0 * is_whole, 1.0 * is_whole]
        for end, reach in enumerate(reaches):
            cut = are_inside[end] & ~is_whole
            reach[cut] = self._edge(starts[:, cut], axis, float(end), np.where(both, gaps, 1.0 - end)[cut])
        return (*reaches, is_whole)
