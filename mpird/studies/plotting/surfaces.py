"""Drawing a species on its surface. That is found again from the cells that have values, so a frame is all it takes."""

from typing import Any

import numpy as np

from mpird.studies.plotting.figures import edges, optional
from mpird.studies.plotting.solids import Coordinates, placed, set_frame

# The cells that a plane is fitted to, by dimension, and the width of their weights in cells.
_NEIGHBOURS, _WIDTH = {2: 9, 3: 28}, 1.4
# In degrees: the elevation and the azimuth of two views, which between them show most of a closed surface.
VIEWS = {"above": (32, -60), "below": (-32, 120)}


def _onto_surface(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points that count cells, moved onto the plane that fits the nearest cells with values, and its normals."""
    cells = np.argwhere(np.isfinite(values))
    count = min(len(cells), _NEIGHBOURS[values.ndim])
    tree, normals = optional("scipy.spatial").KDTree(cells), np.zeros(points.shape)
    # The second pass has its weights centred on the surface.
    for _ in range(2):
        distances, rows = tree.query(points, range(1, count + 1))
        weights = np.exp(-0.5 * (distances / _WIDTH) ** 2)[..., None]
        middles = (weights * cells[rows]).sum(axis=1) / weights.sum(axis=1)
        spread = cells[rows] - middles[:, None]
        normals = np.linalg.eigh((weights * spread).swapaxes(1, 2) @ spread)[1][..., 0]
        points = points - normals * ((points - middles) * normals).sum(axis=1, keepdims=True)
    return points, normals


def _values_at(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A mean of the nearest cells' values."""
    cells = np.argwhere(np.isfinite(values))
    distances, rows = optional("scipy.spatial").KDTree(cells).query(points, range(1, min(len(cells), 6) + 1))
    weights = 1 / (0.1 + distances**2) ** 2
    return (weights * values[tuple(cells.T)][rows]).sum(axis=1) / weights.sum(axis=1)


def _scale(limits: dict[str, float]) -> Any:
    """Limits that are equal are moved apart now, or the colour bar would do so after the colours were chosen."""
    low, high = limits["vmin"], limits["vmax"]
    spare = (0.1 * abs(low) or 0.1) * (high - low <= 1e-13 * abs(high))
    return optional("matplotlib.cm").ScalarMappable(optional("matplotlib.colors").Normalize(low - spare, high + spare))


def draw_curve(
    axes: Any, values: np.ndarray, coordinates: Coordinates, label: str, limits: dict[str, float], aspect: str
) -> None:
    """A coloured line. Its dark border keeps the lightest colours visible."""
    (vertical, rows), (horizontal, columns) = coordinates.items()
    axes.set(xlim=edges(columns), ylim=edges(rows), xlabel=horizontal, ylabel=vertical, aspect=aspect)
    cells, scale = np.argwhere(np.isfinite(values)), _scale(limits)
    axes.figure.colorbar(scale, cax=axes.inset_axes((1.05, 0, 0.04, 1)), label=label)
    if not len(cells):
        return
    points, own = placed(_onto_surface(1.0 * cells, values)[0], coordinates), values[tuple(cells.T)]
    pairs = optional("scipy.spatial").KDTree(cells).query_pairs(1.5, output_type="ndarray")
    # Each cell draws its half of each link, so that a colour is one cell's value.
    pairs = np.vstack([pairs, pairs[:, ::-1]])
    halves = np.stack([points[pairs[:, 0]], points[pairs].mean(axis=1)], axis=1)
    alone = np.setdiff1d(np.arange(len(cells)), pairs)
    lines = optional("matplotlib.collections").LineCollection
    for colours, width in (("0.25", 7.5), (scale.to_rgba(own[pairs[:, 0]]), 6)):
        axes.add_collection(lines(halves, colors=colours, linewidths=width, capstyle="round", clip_on=False, zorder=3))
    axes.scatter(*points[alone].T, c=scale.to_rgba(own[alone]), s=45, edgecolors="0.25", clip_on=False, zorder=3)


class Skin:
    """The triangles of a surface in 3D, with a value and a normal for each."""

    def __init__(self, values: np.ndarray, coordinates: Coordinates) -> None:
        self._coordinates = coordinates
        self._triangles, self._values = np.zeros((0, 3, 3)), np.zeros(0)
        self._normals = self._outwards = np.zeros((0, 3))
        if not np.isfinite(values).any():
            return
        # A blurred shell has a level on either side of it, and both are drawn in onto the surface.
        is_there = np.pad(np.isfinite(values), 3)
        blurred = optional("scipy.ndimage").gaussian_filter(1.0 * is_there, 0.8)
        level = 0.55 * np.median(blurred[is_there])
        corners, faces, outwards, _ = optional("skimage.measure").marching_cubes(blurred, level)
        corners, normals = _onto_surface(corners - 3.0, values)
        self._values = _values_at(corners[faces].mean(axis=1), values)
        self._triangles = placed(corners[faces], coordinates)
        normals = normals[faces] * np.sign((normals[faces] * normals[faces[:, :1]]).sum(axis=-1, keepdims=True))
        self._normals, self._outwards = (self._unit(one.sum(axis=1)) for one in (normals, outwards[faces]))

    def _unit(self, normals: np.ndarray) -> np.ndarray:
        """From array order and counts of cells, to x, y and z."""
        normals = (normals / [own[1] - own[0] for own in self._coordinates.values()])[:, ::-1]
        return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)

    def draw(self, axes: Any, title: str, view: tuple[float, float], limits: dict[str, float]) -> Any:
        """Gives the scale, for a colour bar."""
        set_frame(axes, self._coordinates, title)
        axes.view_init(*view)
        axes.locator_params(nbins=4)
        scale, (up, around) = _scale(limits), np.radians(view)

        def towards(up: float, around: float) -> np.ndarray:
            return np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])

        colours = scale.to_rgba(self._values)
        colours[:, :3] *= 0.5 + 0.5 * np.abs(self._normals @ towards(up + 0.35, around - 0.35))[:, None]
        # Each triangle has a twin that faces the other way.
        if (is_seen := self._outwards @ towards(up, around) > -0.3).any():
            style = {"facecolors": colours[is_seen], "edgecolors": colours[is_seen], "linewidths": 0.3}
            collection = optional("mpl_toolkits.mplot3d.art3d").Poly3DCollection
            axes.add_collection3d(collection(self._triangles[is_seen], rasterized=True, **style), autolim=False)
        return scale
