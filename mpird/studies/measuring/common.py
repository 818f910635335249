"""What is asked of a measurement, what it answers, and the tools that several use."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import distance_transform_edt, map_coordinates

from mpird.config.loading import load
from mpird.errors import InputError
from mpird.model.boundaries import given_faces, kind_of
from mpird.storage import views
from mpird.storage.reader import Run, surface_given


@dataclass(frozen=True)
class Request:
    run: Run
    species: Sequence[str]
    levels: Sequence[float] = ()
    time: float | None = None
    since: float | None = None
    until: float | None = None
    at: Sequence[float] | None = None
    direction: Sequence[float] | None = None
    probe: str | None = None
    maps: Sequence[str] = ()

    def window(self, times: np.ndarray, least: int, mend: str = "output.every") -> np.ndarray:
        """The indices of the times to use: by default the second half, when transients have passed."""
        until = times[-1] if self.until is None else self.until
        since = (times[0] + until) / 2 if self.since is None else self.since
        chosen = np.flatnonzero((times >= since * (1 - 1e-12)) & (times <= until * (1 + 1e-12)))
        if len(chosen) < least:
            raise InputError(
                f"this needs at least {least} times, and t = {since:g} to {until:g} has {len(chosen)}. "
                f"Widen --from and --to, or run with a smaller {mend}."
            )
        return chosen

    def level(self, values: np.ndarray, number: int = 0) -> float:
        """The level asked for, or else the middle of the values' range."""
        return self.levels[number] if number < len(self.levels) else float(np.nanmin(values) + np.nanmax(values)) / 2

    def walls(self, axis: str) -> tuple[str, ...]:
        """The first species' kinds of wall, at the low and the high end of an axis."""
        faces = given_faces(load(self.run.config), self.species[0])
        return tuple(kind_of(faces[axis, side][0]) for side in (0, 1))

    def need_plane(self, what: str) -> None:
        if len(views.long_axes(self.run)) != 2:
            raise InputError(f"{what} needs 2D frames. For a 3D run, write a plane with output.slice.")


@dataclass(frozen=True)
class Measurement:
    values: dict[str, float]
    table: dict[str, list[float]]
    warning: str | None = None


def refuse_surfaces(run: Run, names: Sequence[str]) -> None:
    """Frames that are a slice along a flat side are a plane like any other. Maps always have the whole lattice."""
    flat = [f"{axis}_{end}" for axis in run.coordinates.keys() - views.long_axes(run).keys() for end in ("low", "high")]
    for name in names:
        if (surface := surface_given(run, name)) is not None and not (
            name in run.species and surface in flat and np.isfinite(views.read(run, name, -1)).any()
        ):
            raise InputError(
                f"{name} is on a surface, and this is measured in volumes. Time it at series.probes, as "
                "`period` and `apd` do with --probe. For a flat side, frames of that side alone will do: set "
                "output.slice."
            )


def interpolate(run: Run, species: str, frame: int, points: np.ndarray) -> np.ndarray:
    """Cubic splines at points of shape (axis, …), reading only the box around them. NaN outside a mask."""
    axes = views.long_axes(run)
    cells = np.array([(place - c[0]) / (c[1] - c[0]) for place, c in zip(points, axes.values(), strict=True)])
    # A spline feels cells this far off only in the tenth digit.
    firsts = [max(0, int(along.min()) - 16) for along in cells]
    box = {name: slice(first, int(along.max()) + 18) for name, first, along in zip(axes, firsts, cells, strict=True)}
    values = views.read(run, species, frame, **box)
    cells -= np.reshape(firsts, (-1, *[1] * (cells.ndim - 1)))
    outside = np.isnan(values)
    if outside.any():
        values = values[tuple(distance_transform_edt(outside, return_distances=False, return_indices=True))]
    result = map_coordinates(values, cells, order=3, mode="reflect")
    return np.where(map_coordinates(outside, cells, order=0, mode="reflect"), np.nan, result)


def crossings(positions: np.ndarray, values: np.ndarray, level: float) -> np.ndarray:
    """Where a curve passes a level, either way."""
    known = np.isfinite(values)
    positions, above = positions[known], values[known] > level
    turns = np.flatnonzero(above[1:] != above[:-1])
    if not len(turns):
        return np.empty(0)
    spline, low, high = CubicSpline(positions, values[known]), positions[turns], positions[turns + 1]
    for _ in range(50):
        middle = (low + high) / 2
        is_before = (spline(middle) > level) == above[turns]
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return low
