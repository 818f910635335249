"""Which points lie in an STL file's bodies, and not in their cavities. Points have axes (z y x, point)."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpird.inputs.dots import REACH, dots_on, unit_vectors
from mpird.inputs.groups import spread
from mpird.inputs.shadows import Shadow
from mpird.inputs.shells import shells_of
from mpird.inputs.stl import read_stl

# Rays are moved by these shares of the surface's size, so that none meets the edge between two triangles.
_ASIDE = np.array([0.7390851e-9, 0.5671433e-9])
# Whether one shell lies within another is tried at so many of its triangles, so many rays' shifts behind each.
_MOST_TRIED, _WITHIN = 256, 1000

# For each axis, the ends of one or more stretches. The boxes that they make are a part of space.
Stretches = Sequence[Sequence[tuple[float, float]]]


class Mesh:
    """An STL file lists its triangles in no order, so every rank holds them all. It works on a `Patch`."""

    def __init__(self, path: Path, key: str) -> None:
        label = f"{key}: {path.name}"
        shells = shells_of(read_stl(path, label)[..., ::-1], label)
        self.triangles, self._shells = shells.triangles, shells
        self._lows, self._highs = self.triangles.min(axis=1).T.copy(), self.triangles.max(axis=1).T.copy()
        self.low, self.high = self._lows.min(axis=1), self._highs.max(axis=1)
        self.slack = float(np.linalg.norm(_ASIDE) * (self.high - self.low).max())
        """No ray is moved further than this."""
        self._signs = np.ones(len(shells.has_facing), np.int8)
        """For each shell, −1 if it is a cavity."""
        self.warnings: tuple[str, ...] = ()
        if len(self._signs) > 1 and (idle := self._find_cavities()):
            self.warnings = (
                f"{label} has {idle} closed surface(s) within another that face the same way, and so add nothing. "
                "If they are cavities, flip their normals in a mesh editor. If not, remove them.",
            )

    def _find_cavities(self) -> int:
        """A cavity lies wholly within another shell, and faces the other way. Counts those that only lie within one."""
        shells, sizes = self._shells, np.bincount(self._shells.numbers)
        order, firsts = np.argsort(shells.numbers, kind="stable"), np.cumsum(sizes) - sizes
        lows = np.minimum.reduceat(self._lows[:, order], firsts, axis=1)
        highs = np.maximum.reduceat(self._highs[:, order], firsts, axis=1)
        normals = np.cross(*np.diff(self.triangles, axis=1).transpose(1, 0, 2)) * shells.ways[:, None]
        volumes = np.bincount(shells.numbers, (normals * (self.triangles[:, 0] - self.low)).sum(axis=1))
        facings, is_free, idle = np.sign(volumes) * shells.has_facing, np.ones(len(sizes), bool), 0
        by_low = np.argsort(lows[0])
        reaches = np.searchsorted(lows[0, by_low], [lows[0] - self.slack, highs[0]]).T
        for outer in np.argsort(-np.prod(highs - lows, axis=0), kind="stable"):
            was_free, is_free[outer], inner = is_free[outer], False, by_low[slice(*reaches[outer])]
            low, high = lows[:, outer, None] - self.slack, highs[:, outer, None] + self.slack
            inner = inner[is_free[inner] & ((lows[:, inner] >= low) & (highs[:, inner] <= high)).all(axis=0)]
            if not was_free or not len(inner):
                continue
            counts = np.minimum(sizes[inner], _MOST_TRIED)
            which, places = spread(counts)
            tried = order[firsts[inner][which] + places * sizes[inner][which] // counts[which]]
            # Just within the inner shell, which may touch the outer.
            inwards = -np.sign(volumes[inner][which])[:, None] * unit_vectors(normals[tried])
            points = (self.triangles[tried].mean(axis=1) + _WITHIN * self.slack * inwards).T
            crossings = self.shadow(order[firsts[outer] :][: sizes[outer]], 0).crossings(points[1:])
            is_out = (crossings < points[0][:, None]).sum(axis=1) % 2 == 0
            inner = inner[np.bincount(which, is_out) == 0]
            is_free[inner], is_cavity = False, facings[inner] * facings[outer] <= 0
            self._signs[inner[is_cavity]] = -1
            # Beside a cavity, it may be an island in that.
            idle += 0 if is_cavity.any() else len(inner)
        return idle

    def shadow(self, chosen: np.ndarray, axis: int) -> Shadow:
        """Of some of the triangles."""
        aside, numbers = _ASIDE * np.delete(self.high - self.low, axis), self._shells.numbers[chosen]
        return Shadow(self.triangles[chosen], axis, aside, numbers, self._shells.ways[chosen], self._signs)

    def reaching(self, stretches: Stretches, axes: Sequence[int]) -> np.ndarray:
        """Which triangles may reach into the stretches along these axes, wherever they lie along the others."""
        reaches = np.ones(len(self.triangles), bool)
        for axis in axes:
            lows, highs, slack = self._lows[axis], self._highs[axis], self.slack
            reaches &= np.any(
                [(lows <= high + slack) & (highs >= low - slack) for low, high in stretches[axis]], axis=0
            )
        return reaches


class Patch:
    """What bears on one part of space, and is only to be asked there. Its answers are those of the whole surface."""

    def __init__(self, mesh: Mesh, stretches: Stretches) -> None:
        self._mesh, self._stretches = mesh, stretches
        self._shadows: dict[int, Shadow] = {}
        self._trees: dict[float, Any] = {}

    def _passed(self, points: np.ndarray, axis: int) -> np.ndarray:
        mesh, others = self._mesh, [other for other in range(3) if other != axis]
        if axis not in self._shadows:
            self._shadows[axis] = mesh.shadow(mesh.reaching(self._stretches, others), axis)
        return (self._shadows[axis].crossings(points[others]) < points[axis][:, None]).sum(axis=1)

    def encloses(self, points: np.ndarray, axis: int) -> np.ndarray:
        """By counting the crossings of a ray along an axis."""
        return self._passed(points, axis) % 2 == 1

    def is_crossed(self, starts: np.ndarray, ends: np.ndarray, axis: int) -> np.ndarray:
        """For stretches along an axis."""
        return self._passed(starts, axis) != self._passed(ends, axis)

    def is_near(self, centres: np.ndarray, radius: float) -> np.ndarray:
        """True, at least, where the surface comes within this distance and in the patch's part of space."""
        from scipy.spatial import KDTree

        # Radii that are nearly the same share their dots.
        spacing = 2 ** (math.ceil(8 * math.log2(radius + self._mesh.slack)) / 8)
        if spacing not in self._trees:
            triangles = self._mesh.triangles[self._mesh.reaching(self._stretches, range(3))]
            boxes = itertools.product(*self._stretches)
            dots = [dots_on(triangles, low, high, spacing) for low, high in map(np.transpose, boxes)]
            self._trees[spacing] = KDTree(np.concatenate(dots), balanced_tree=False)
        return self._trees[spacing].query(centres.T, distance_upper_bound=(1 + REACH) * spacing)[0] < np.inf
