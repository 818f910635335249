"""A closed surface of triangles, from an STL file: which points it encloses. Points have axes (z y x, point)."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpird.errors import InputError
from mpird.inputs.dots import REACH, dots_on
from mpird.inputs.shadows import Shadow

# Rays are moved by these shares of the surface's size, so that none meets the edge between two triangles.
_ASIDE = np.array([0.7390851e-9, 0.5671433e-9])

# For each axis, the ends of one or more stretches. The boxes that they make are a part of space.
Stretches = Sequence[Sequence[tuple[float, float]]]


class Mesh:
    """An STL file lists its triangles in no order, so every rank holds them all. It works on a `Patch`."""

    def __init__(self, path: Path, key: str) -> None:
        try:
            import trimesh
        except ImportError:
            raise InputError(
                f'{key}: STL files need trimesh. In mpird\'s source folder, run: pip install ".[models]"'
            ) from None
        try:
            mesh: Any = trimesh.load_mesh(path, file_type="stl")
            self.triangles = np.array(mesh.vertices)[:, ::-1][mesh.faces]
            self._lows, self._highs = self.triangles.min(axis=1).T.copy(), self.triangles.max(axis=1).T.copy()
            self.low, self.high = self._lows.min(axis=1), self._highs.max(axis=1)
        except Exception:
            # trimesh has no one error for a file that it cannot parse.
            raise InputError(f"{key}: {path.name} is not an STL file with triangles. Export it again.") from None
        ends = np.array(mesh.faces), np.roll(mesh.faces, -1, axis=1)
        edges = np.minimum(*ends) * len(mesh.vertices) + np.maximum(*ends)
        if loose := int(np.sum(np.unique(edges, return_counts=True)[1] % 2)):
            raise InputError(
                f"{key}: {path.name} is not closed, so it has no inside: {loose} edges border a hole. Fill the holes "
                "in a mesh editor."
            )
        if not np.all(self.low < self.high):
            raise InputError(f"{key}: {path.name} is flat, so it has no inside. Export a solid.")
        self.slack = float(np.linalg.norm(_ASIDE) * (self.high - self.low).max())
        """No ray is moved further than this."""

    def reaching(self, stretches: Stretches, axes: Sequence[int]) -> np.ndarray:
        """The triangles that may reach into the stretches along these axes, wherever they lie along the others."""
        reaches = np.ones(len(self.triangles), bool)
        for axis in axes:
            lows, highs, slack = self._lows[axis], self._highs[axis], self.slack
            reaches &= np.any(
                [(lows <= high + slack) & (highs >= low - slack) for low, high in stretches[axis]], axis=0
            )
        return self.triangles[reaches]


class Patch:
    """What bears on one part of space, and is only to be asked there. Its answers are those of the whole surface."""

    def __init__(self, mesh: Mesh, stretches: Stretches) -> None:
        self._mesh, self._stretches = mesh, stretches
        self._shadows: dict[int, Shadow] = {}
        self._trees: dict[float, Any] = {}

    def _passed(self, points: np.ndarray, axis: int) -> np.ndarray:
        mesh, others = self._mesh, [other for other in range(3) if other != axis]
        if axis not in self._shadows:
            aside = _ASIDE * (mesh.high - mesh.low)[others]
            self._shadows[axis] = Shadow(mesh.reaching(self._stretches, others), axis, aside)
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
            triangles, boxes = self._mesh.reaching(self._stretches, range(3)), itertools.product(*self._stretches)
            dots = [dots_on(triangles, low, high, spacing) for low, high in map(np.transpose, boxes)]
            self._trees[spacing] = KDTree(np.concatenate(dots), balanced_tree=False)
        return self._trees[spacing].query(centres.T, distance_upper_bound=(1 + REACH) * spacing)[0] < np.inf
