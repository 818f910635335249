"""Views of a 3D field in perspective. Cells outside a shape hold NaN."""

from typing import Any

import numpy as np

from mpird.studies.plotting.figures import edges, optional

Coordinates = dict[str, np.ndarray]


def set_frame(axes: Any, coordinates: Coordinates, title: str) -> None:
    z, y, x = coordinates.values()
    axes.set(xlim=edges(x), ylim=edges(y), zlim=edges(z), xlabel="x", ylabel="y", zlabel="z", title=title)
    axes.set_box_aspect([np.ptp(x), np.ptp(y), np.ptp(z)], zoom=0.9)


def placed(cells: np.ndarray, coordinates: Coordinates) -> np.ndarray:
    """From counts of cells in array order to x, y and z."""
    firsts, seconds = (np.array([centres[n] for centres in coordinates.values()]) for n in (0, 1))
    return (firsts + cells * (seconds - firsts))[..., ::-1]


def _filled(values: np.ndarray) -> np.ndarray:
    """Each cell outside has the value of the nearest one inside."""
    find = optional("scipy.ndimage").distance_transform_edt
    return values[tuple(find(np.isnan(values), return_distances=False, return_indices=True))]


def _skin(values: np.ndarray) -> np.ndarray:
    """The triangles of the shape's wall, in counts of cells. Smoothing hides the steps, and keeps each cell's side."""
    inside = np.pad(np.isfinite(values), 1)
    smooth = optional("scipy.ndimage").gaussian_filter(1.0 * inside, 1)
    levels = np.where(inside, np.maximum(smooth, 0.51), np.minimum(smooth, 0.49))
    corners, faces, _, _ = optional("skimage.measure").marching_cubes(levels, 0.5)
    return corners[faces] - 1


def _add(axes: Any, triangles: np.ndarray, colours: Any, **style: Any) -> None:
    collection = optional("mpl_toolkits.mplot3d.art3d").Poly3DCollection
    axes.add_collection3d(collection(triangles, facecolors=colours, shade=True, rasterized=True, **style))


def draw_body(axes: Any, values: np.ndarray, coordinates: Coordinates, name: str, limits: dict[str, float]) -> None:
    """The shape, coloured by the values on its wall."""
    set_frame(axes, coordinates, f"{name} on the wall")
    if np.isfinite(values).any():
        skin = _skin(values)
        there = optional("scipy.ndimage").map_coordinates(_filled(values), skin.mean(axis=1).T, order=1, mode="nearest")
        scale = optional("matplotlib.cm").ScalarMappable(optional("matplotlib.colors").Normalize(**limits))
        _add(axes, placed(skin, coordinates), scale.to_rgba(there), antialiased=False)


def draw_level(axes: Any, values: np.ndarray, coordinates: Coordinates, name: str, level: float) -> None:
    """The surface at a level, with the nearest quarter cut away to show the inside. A shape's wall shows faintly."""
    set_frame(axes, coordinates, f"{name} = {level:.3g}")
    is_outside = np.isnan(values)
    if is_outside.all():
        return
    if is_outside.any():
        _add(axes, placed(_skin(values), coordinates), (0.6, 0.6, 0.6, 0.12), linewidths=0)
    if not np.nanmin(values) < level < np.nanmax(values):
        return
    corners, faces, _, _ = optional("skimage.measure").marching_cubes(_filled(values), level)
    cells = corners[faces][~is_outside[tuple(np.rint(corners[faces].mean(axis=1)).astype(int).T)]]
    triangles = placed(cells, coordinates)
    middles = triangles.mean(axis=1)
    is_kept = (middles[:, 0] < coordinates["x"].mean()) | (middles[:, 1] > coordinates["y"].mean())
    if len(triangles):
        _add(axes, triangles[is_kept] if is_kept.any() else triangles, "#3a9d8f", antialiased=False)
