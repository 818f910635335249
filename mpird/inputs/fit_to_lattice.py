"""Whether a file suits the lattice that it is laid on, and what was made of it."""

import math

import numpy as np

from mpird.errors import InputError
from mpird.inputs.meshes import Mesh
from mpird.inputs.raster import Raster
from mpird.lattice.geometry import Block, Lattice

# Two sizes this near are the same, but for rounding in a file's header or a config.
_ALIKE = 0.02
# A config's units are its own, so a file's may differ from them by one of these.
_LENGTH_UNITS = [1e2, 1e3, 1e4, 1e6, 1e7, 1e9]
_TIME_UNITS = [60, 1e3, 3600, 6e4, 86400, 1e6]
_MOST_SCANNED = 1 << 28
# A surface that is so many times as large as the lattice along every axis is probably in other units.
_FAR_LARGER = 8


def _sides(lattice: Lattice) -> np.ndarray:
    return np.multiply(lattice.shape, lattice.spacings)


def surface_advice(mesh: Mesh, lattice: Lattice) -> str:
    """For a surface that does not suit the lattice."""

    def box(low: np.ndarray, high: np.ndarray) -> str:
        return " × ".join(f"[{first:.6g}, {last:.6g}]" for first, last in zip(low[::-1], high[::-1], strict=True))

    origin = np.array(lattice.origin)
    return (
        f"The surface spans {box(mesh.low, mesh.high)}, and the lattice {box(origin, origin + _sides(lattice))}. An "
        "STL file has no unit: export it in the config's, or set lattice.origin and lattice.size to match."
    )


def _holds_a_centre(lattice: Lattice, axis: int, low: float, high: float) -> bool:
    count = lattice.shape[axis]
    near = int(np.clip((low - lattice.origin[axis]) / lattice.spacings[axis], 0, count))
    centres = lattice.origin[axis] + (np.clip(near + np.arange(-1, 2), 0, count - 1) + 0.5) * lattice.spacings[axis]
    return bool(np.any((centres >= low) & (centres <= high)))


def _check_surface(mesh: Mesh, lattice: Lattice, key: str) -> None:
    if np.all(mesh.high - mesh.low < lattice.spacings):
        raise InputError(f"{key}: the STL surface is smaller than a cell. {surface_advice(mesh, lattice)}")
    if not all(_holds_a_centre(lattice, axis, mesh.low[axis], mesh.high[axis]) for axis in range(3)):
        raise InputError(f"{key}: the STL surface holds no cell's centre. {surface_advice(mesh, lattice)}")


def check_fit(raster: Raster, lattice: Lattice, key: str) -> None:
    if raster.mesh:
        return _check_surface(raster.mesh, lattice, key)
    axes = raster.axes
    if len(raster.shape) != len(axes) or axes != tuple(a for a in lattice.axes if a in axes):
        raise InputError(
            f"{key}: the file's array has shape {raster.shape}, which a {lattice.dimension}D lattice cannot "
            f"take. Its axes must be ({', '.join(lattice.axes)}), or the last of them. `page` picks from a stack."
        )
    if not raster.positions and raster.shape != lattice.shape and raster.shape[::-1] == lattice.shape:
        raise InputError(
            f"{key}: the file's array has shape {raster.shape}, and the lattice's arrays {lattice.shape}, with x "
            "last. Transpose it, or swap the counts in lattice.shape."
        )
    for name, points in raster.positions.items():
        if points is None or len(points) == 1:
            continue
        axis = lattice.axes.index(name)
        centres = lattice.origin[axis] + np.array([0.5, lattice.shape[axis] - 0.5]) * lattice.spacings[axis]
        margin = max(*lattice.spacings, np.diff(points).max(initial=0))
        if raster.must_cover:
            apart = centres[0] < points[0] - margin or centres[-1] > points[-1] + margin
        else:
            # A profile that spans no cell centre is probably in other units.
            apart = not _holds_a_centre(lattice, axis, points[0], points[-1])
        if apart:
            raise InputError(
                f"{key}: the file covers {name} from {points[0]:g} to {points[-1]:g}, and the lattice from "
                f"{centres[0]:g} to {centres[-1]:g}. Check lattice.origin and lattice.size."
            )


def _differs(ratio: float, units: list[float]) -> bool:
    return all(abs(max(ratio, 1 / ratio) / factor - 1) > _ALIKE for factor in (1, *units))


def scale_warnings(raster: Raster, lattice: Lattice, key: str) -> list[str]:
    """For a picture that is stretched, or whose pixel size is not the one that the lattice gives it.

    Also for a surface that dwarfs the lattice.
    """
    if raster.mesh and (ratio := min((raster.mesh.high - raster.mesh.low) / _sides(lattice))) > _FAR_LARGER:
        advice = surface_advice(raster.mesh, lattice).removesuffix(".")
        return [f"{key}: the STL surface is {ratio:.0f} times as wide as the lattice. {advice}, unless that is meant."]
    if raster.pixel_size is None:
        return []
    counts, cells = (
        dict(zip(raster.axes, raster.shape, strict=True)),
        dict(zip(lattice.axes, lattice.shape, strict=True)),
    )
    lengths = {axis: cells[axis] * own for axis, own in zip(lattice.axes, lattice.spacings, strict=True)}
    # Pixels are taken to be square, but nothing is assumed about the distance between slices.
    own = {axis: raster.pixel_size.get(axis, 1.0) for axis in counts if axis != "z" or axis in raster.pixel_size}
    ratios = {axis: lengths[axis] / (counts[axis] * size) for axis, size in own.items() if counts[axis] > 1}
    sides = " × ".join(f"{counts[axis] * size:.6g}" for axis, size in reversed(own.items()))
    box = " × ".join(f"{lengths[axis]:.6g}" for axis in reversed(own))
    if ratios and max(ratios.values()) > (1 + _ALIKE) * min(ratios.values()):
        return [
            f"{key}: the picture is stretched, as it measures {sides} and is laid on a lattice of {box}. Give "
            "lattice.size the picture's proportions, or crop the picture."
        ]
    if raster.pixel_size and any(_differs(ratio, _LENGTH_UNITS) for ratio in ratios.values()):
        return [
            f"{key}: by its pixel size the picture measures {sides}, but it is laid on a lattice of {box}. Set "
            "lattice.size to match, unless the file's scale is wrong."
        ]
    return []


def interval_warnings(raster: Raster, times: list[float], key: str) -> list[str]:
    """For times that do not go with a stack's own frame interval."""
    if raster.pixel_size is None or raster.times is None or len(times) < 2:
        return []
    own, given = float(raster.times[1] - raster.times[0]), float(np.median(np.abs(np.diff(times))))
    if not given or not _differs(given / own, _TIME_UNITS):
        return []
    return [
        f"{key}.times: are {given:g} apart, but the file's frame interval is {own:g}. Leave `times` out to use the "
        "file's, unless that is wrong."
    ]


def described(raster: Raster, lattice: Lattice) -> str:
    """Its axes, its extent and its range of values."""
    extents = []
    for axis, count in zip(raster.axes[::-1], raster.shape[::-1], strict=True):
        number, points = lattice.axes.index(axis), raster.positions.get(axis)
        start = lattice.origin[number]
        ends = (start, start + lattice.shape[number] * lattice.spacings[number]) if points is None else points[[0, -1]]
        extents.append(f"{count} along " * (not raster.mesh) + f"{axis} from {ends[0]:.6g} to {ends[1]:.6g}")
    if raster.mesh:
        return "; ".join([", ".join(extents), *raster.remarks])
    lowest, highest, gaps, whole = math.inf, -math.inf, 0, Block((0,) * len(raster.shape), raster.shape)
    for _, slab in zip(range(_MOST_SCANNED >> 22), whole.slabs(1 << 22), strict=False):
        values = raster.read(slab.slices)
        lowest, highest = np.fmin.reduce(values, None, initial=lowest), np.fmax.reduce(values, None, initial=highest)
        gaps += int(np.isnan(values).sum())
    found = f"values from {lowest:.6g} to {highest:.6g}" + f", with {gaps} gaps" * bool(gaps)
    return "; ".join(
        [", ".join(extents), found + " in its first part" * (whole.cells > _MOST_SCANNED), *raster.remarks]
    )
