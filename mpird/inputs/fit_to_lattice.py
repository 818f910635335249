"""Whether a file suits the lattice that it is laid on, and what was made of it."""

import math

import numpy as np

from mpird.errors import InputError
from mpird.inputs.raster import Raster
from mpird.lattice.geometry import Block, Lattice

# Two sizes this near are the same, but for rounding in a file's header or a config.
_ALIKE = 0.02
# A config's units are its own, so a file's may differ from them by one of these.
_LENGTH_UNITS = [1e2, 1e3, 1e4, 1e6, 1e7, 1e9]
_TIME_UNITS = [60, 1e3, 3600, 6e4, 86400, 1e6]
_MOST_SCANNED = 1 << 28


def check_fit(raster: Raster, lattice: Lattice, key: str) -> None:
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
        centres = lattice.centres(lattice.axes.index(name))
        margin = max(*lattice.spacings, np.diff(points).max(initial=0))
        if raster.must_cover:
            apart = centres[0] < points[0] - margin or centres[-1] > points[-1] + margin
        else:
            # A profile that spans no cell centre is probably in other units.
            apart = not np.any((centres >= points[0]) & (centres <= points[-1]))
        if apart:
            raise InputError(
                f"{key}: the file covers {name} from {points[0]:g} to {points[-1]:g}, and the lattice from "
                f"{centres[0]:g} to {centres[-1]:g}. Check lattice.origin and lattice.size."
            )


def _differs(ratio: float, units: list[float]) -> bool:
    return all(abs(max(ratio, 1 / ratio) / factor - 1) > _ALIKE for factor in (1, *units))


def scale_warnings(raster: Raster, lattice: Lattice, key: str) -> list[str]:
    """For a picture that is stretched, or whose pixel size is not the one that the lattice gives it."""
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
        extents.append(f"{count} along {axis} from {ends[0]:.6g} to {ends[1]:.6g}")
    lowest, highest, gaps, whole = math.inf, -math.inf, 0, Block((0,) * len(raster.shape), raster.shape)
    for _, slab in zip(range(_MOST_SCANNED >> 22), whole.slabs(1 << 22), strict=False):
        values = raster.read(slab.slices)
        lowest, highest = np.fmin.reduce(values, None, initial=lowest), np.fmax.reduce(values, None, initial=highest)
        gaps += int(np.isnan(values).sum())
    found = f"values from {lowest:.6g} to {highest:.6g}" + f", with {gaps} gaps" * bool(gaps)
    return "; ".join(
        [", ".join(extents), found + " in its first part" * (whole.cells > _MOST_SCANNED), *raster.remarks]
    )
