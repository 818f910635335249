"""A closed surface of triangles, from an STL file: which points it encloses. Points have axes (z y x, point)."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from mpird.errors import InputError

# Rays are moved by these shares of the surface's size, so that none meets the edge between two triangles.
_ASIDE = np.array([0.7390851e-9, 0.5671433e-9])


def _spread(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes, each member's group and its place in that."""
    groups = np.repeat(np.arange(len(counts)), counts)
    return groups, np.arange(len(groups)) - (np.cumsum(counts) - counts)[groups]


class _Shadow:
    """The triangles as seen along one axis, sorted into bins."""

    def __init__(self, triangles: np.ndarray, axis: int) -> None:
        self._corners, self._depths = np.delete(triangles, axis, 2), triangles[:, :, axis]
        self._low, self._size = self._corners.min(axis=(0, 1)), np.ptp(self._corners, axis=(0, 1))
        self._bins = int(min(np.sqrt(len(triangles)), 512))
        first, last = self._bin(self._corners.min(axis=1)), self._bin(self._corners.max(axis=1))
        sides = last - first + 1
        triangle, place = _spread(sides.prod(axis=1))
        bins = (first[triangle] + np.column_stack(np.divmod(place, sides[triangle, 1]))) @ [self._bins, 1]
        self._members = triangle[np.argsort(bins, kind="stable")]
        self._starts = np.concatenate([[0], np.cumsum(np.bincount(bins, minlength=self._bins**2))])
        self._last: tuple[np.ndarray, np.ndarray] = np.empty(0), np.empty(0)

    def _bin(self, places: np.ndarray) -> np.ndarray:
        return np.clip(((places - self._low) / self._size * self._bins).astype(int), 0, self._bins - 1)

    def crossings(self, rays: np.ndarray) -> np.ndarray:
        """For each ray, a row of the depths at which it passes through, filled up with infinity."""
        # A search along lines asks for the same again and again.
        if not np.array_equal(rays, self._last[0]):
            distinct, which = np.unique(rays[0] + 1j * rays[1], return_inverse=True)
            self._last = rays, self._crossings(np.column_stack([distinct.real, distinct.imag]))[which]
        return self._last[1]

    def _crossings(self, rays: np.ndarray) -> np.ndarray:
        rays = rays + _ASIDE * self._size
        bins = self._bin(rays) @ [self._bins, 1]
        ray, place = _spread(self._starts[bins + 1] - self._starts[bins])
        triangle = self._members[self._starts[bins][ray] + place]
        one = self._corners[triangle] - rays[ray, None]
        other = np.roll(one, -1, axis=1)
        areas = one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]
        hits = (areas > 0).all(axis=1) | (areas < 0).all(axis=1)
        depths = (np.roll(areas[hits], -1, axis=1) * self._depths[triangle[hits]]).sum(axis=1) / areas[hits].sum(axis=1)
        counts = np.bincount(ray[hits], minlength=len(rays))
        table = np.full((len(rays), counts.max(initial=0)), np.inf)
        table[_spread(counts)] = depths
        return table


class Mesh:
    def __init__(self, path: Path, key: str) -> None:
        try:
            import trimesh
        except ImportError:
            raise InputError(
                f'{key}: STL files need trimesh. In mpird\'s source folder, run: pip install ".[models]"'
            ) from None
        try:
            mesh: Any = trimesh.load_mesh(path, file_type="stl")
            self._triangles = np.array(mesh.triangles)[:, :, ::-1]
            self.low, self.high = self._triangles.min(axis=(0, 1)), self._triangles.max(axis=(0, 1))
        except Exception:
            # trimesh has no one error for a file that it cannot parse.
            raise InputError(f"{key}: {path.name} is not an STL file with triangles. Export it again.") from None
        if loose := int(np.sum(np.unique(mesh.edges_sorted, axis=0, return_counts=True)[1] % 2)):
            raise InputError(
                f"{key}: {path.name} is not closed, so it has no inside: {loose} edges border a hole. Fill the holes "
                "in a mesh editor."
            )
        if not np.all(self.low < self.high):
            raise InputError(f"{key}: {path.name} is flat, so it has no inside. Export a solid.")
        self.triangle_count = len(self._triangles)
        self._shadow = functools.cache(lambda axis: _Shadow(self._triangles, axis))
        self._dots = functools.cache(self._dotted)

    def _passed(self, points: np.ndarray, axis: int) -> np.ndarray:
        return (self._shadow(axis).crossings(np.delete(points, axis, 0)) < points[axis][:, None]).sum(axis=1)

    def encloses(self, points: np.ndarray, axis: int) -> np.ndarray:
        """By counting the crossings of a ray along an axis."""
        return self._passed(points, axis) % 2 == 1

    def is_crossed(self, starts: np.ndarray, ends: np.ndarray, axis: int) -> np.ndarray:
        """For stretches along an axis."""
        return self._passed(starts, axis) != self._passed(ends, axis)

    def _dotted(self, spacing: float) -> Any:
        """A tree of points such that none of the surface is further than `spacing` from one."""
        from scipy.spatial import KDTree

        pending, dots = self._triangles, []
        while len(pending):
            sides = np.linalg.norm(pending - np.roll(pending, -1, axis=1), axis=2)
            is_small = sides.max(axis=1) <= 1.5 * spacing
            dots.append(pending[is_small].mean(axis=1))
            # The others are halved across their longest side.
            order = (sides[~is_small].argmax(axis=1)[:, None] + np.arange(3)) % 3
            a, b, c = np.take_along_axis(pending[~is_small], order[:, :, None], 1).transpose(1, 0, 2)
            pending = np.concatenate([np.stack([end, (a + b) / 2, c], 1) for end in (a, b)])
        return KDTree(np.concatenate(dots))

    def is_near(self, centres: np.ndarray, radius: float) -> np.ndarray:
        """True, at least, where the surface comes within this distance."""
        return self._dots(radius).query(centres.T, distance_upper_bound=2 * radius)[0] < np.inf
