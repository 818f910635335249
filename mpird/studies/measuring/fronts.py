"""The speed of a front, and how far fronts depart from circles (Fig. 5 of the paper)."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import find_peaks

from mpird.errors import InputError
from mpird.storage import views
from mpird.studies.measuring.common import Measurement, Request, crossings, interpolate

RAYS = 360


def _direction(request: Request, frame: int) -> np.ndarray:
    """The one asked for; else the normal of a plane front; else x, along which a round front runs too."""
    axes = views.long_axes(request.run)
    if request.direction is not None:
        if len(request.direction) != len(axes) or not any(request.direction):
            raise InputError(f"--direction: needs {len(axes)} component(s), not all zero.")
        return np.array(request.direction[::-1]) / np.linalg.norm(request.direction)
    if len(axes) > 1:
        steps = {name: slice(None, None, -(-len(centres) // 256)) for name, centres in axes.items()}
        values = views.read(request.run, request.species[0], frame, **steps)
        slopes = np.nan_to_num(np.gradient(values, *(axes[name][step] for name, step in steps.items())))
        rows = slopes.reshape(len(axes), -1)
        strengths, directions = np.linalg.eigh(rows @ rows.T)
        if strengths[-1] > 0.9 * strengths.sum():
            return directions[:, -1] * np.sign(directions[np.argmax(np.abs(directions[:, -1])), -1])
    return np.eye(len(axes))[-1]


def _follow(along: np.ndarray, profiles: list[np.ndarray], level: float, has_layers: Sequence[bool]) -> list[float]:
    """The last crossing in each profile, until one has none.

    Beside a wall that `has_layers`, at either end of the line, a crossing that stays put is that wall's and no front.
    """
    found, spacing = [crossings(along, profile, level) for profile in profiles], along[1] - along[0]
    for end in (end for end, has_layer in zip((0, -1), has_layers, strict=True) if has_layer):
        others = [one[1:] if end == 0 else one[:-1] for one in found]
        if all(map(len, found)) and len(others[0]):
            moved = np.ptp([one[end] for one in others if len(one)])
            found = others if np.ptp([one[end] for one in found]) < max(0.1 * moved, 0.5 * spacing) else found
    return [one[-1] for one in itertools.takewhile(len, found)]


def _follow_around(along: np.ndarray, profiles: list[np.ndarray], level: float) -> list[float]:
    """Around a periodic axis: the same edge all the way."""
    positions: list[float] = []
    length, sign = len(along) * (along[1] - along[0]), 0
    for profile in profiles:
        places, values = np.concatenate([along - length, along, along + length]), np.tile(profile, 3)
        if not len(found := crossings(places, values, level)):
            break
        signs = np.sign(np.interp(found + 1e-6 * length, places, values) - np.interp(found, places, values))
        previous = positions[-1] if positions else found[found <= along[-1]][-1]
        sign = sign or signs[found == previous][0]
        moves = (found[signs == sign] - previous + length / 2) % length - length / 2
        positions.append(previous + moves[np.argmin(np.abs(moves))])
    return positions


def _refuse_if_gone(request: Request, profiles: np.ndarray, line: np.ndarray, since: float) -> None:
    """What is left of a front that has gone is a faint slope, whose own mid-range would pass for a level."""
    run, name = request.run, request.species[0]
    earlier = [interpolate(run, name, n, line) for n in np.linspace(0, len(run.times) - 1, 9).astype(int).tolist()]
    span, whole = (np.nanmax(values) - np.nanmin(values) for values in (profiles, [*earlier, *profiles]))
    if not request.levels and span < 0.01 * whole:
        raise InputError(
            f"--from: {name} varies by only {span:.2g} on the line from t = {since:g} on, so there is no front: it has "
            "left, or died out. Choose earlier times with --from and --to, or give a --level."
        )


def _slant(request: Request, frame: int, point: np.ndarray, direction: np.ndarray, step: float) -> float:
    """The cosine between the line and the front's normal."""
    offsets = step * np.eye(len(point))
    values = interpolate(request.run, request.species[0], frame, point[:, None] + np.hstack([offsets, -offsets]))
    slope = np.nan_to_num(values[: len(point)] - values[len(point) :])
    return abs(float(slope @ direction)) / float(np.linalg.norm(slope)) if slope.any() else 1.0


def speed(request: Request) -> Measurement:
    """The slope of a straight line through the distance that a front has moved along its own normal."""
    run, name, axes = request.run, request.species[0], views.long_axes(request.run)
    frames, through = request.window(run.times, 2), views.point_in(run, request.at)
    direction, spacing = _direction(request, frames[0]), min(c[1] - c[0] for c in axes.values())
    spans = zip(axes.values(), through, direction, strict=True)
    ends = [sorted((centres[[0, -1]] - start) / part) for centres, start, part in spans if abs(part) > 1e-9]
    first, last = max(end[0] for end in ends), min(end[1] for end in ends)
    along = np.linspace(first, last, max(4, round((last - first) / spacing) + 1))
    line = through[:, None] + direction[:, None] * along
    profiles = [interpolate(run, name, frame, line) for frame in frames]
    _refuse_if_gone(request, np.array(profiles), line, run.times[frames[0]])
    level = request.level(np.array(profiles))
    wraps = len(ends) == 1 and list(axes)[np.argmax(np.abs(direction))] in run.periodic
    kinds = [
        request.walls(axis)[:: 1 if part > 0 else -1]
        for axis, part in zip(axes, direction, strict=True)
        if abs(part) > 1e-9
    ]
    has_layers = [not {"value", "flux"}.isdisjoint(own) for own in zip(*kinds, strict=True)]
    positions = np.array(
        _follow_around(along, profiles, level) if wraps else _follow(along, profiles, level, has_layers)
    )
    if len(positions) < len(frames):
        raise InputError(
            f"{name} does not cross {level:g} on the line at t = {run.times[frames[len(positions)]]:g}, so there is "
            "no front. Choose --level, the times with --from and --to, or the line with --at and --direction."
        )
    points = through + np.outer((positions - first) % (last - first + spacing) + first, direction)
    slants = np.array([_slant(request, *pair, direction, spacing / 4) for pair in zip(frames, points, strict=True)])
    moved = np.cumsum([0, *(np.diff(positions) * (slants[1:] + slants[:-1]) / 2)])
    times = run.times[frames]
    steady = np.polynomial.Polynomial.fit(times, moved, 1)
    slope, misfit = float(steady.deriv()(0)), float(np.abs(steady(times) - moved).max())
    values = {"speed": abs(slope), "velocity": slope, "level": level, "largest_misfit": misfit}
    doubt = "the front does not move steadily, or is not the same front throughout. Look at the table."
    table = {"time": times.tolist(), "position": (positions + through @ direction).tolist()}
    if np.ptp(moved) < 0.5 * spacing:
        doubt = (
            "the crossing moves by less than half a cell, so it is a wall's layer or a pinned front. If a front "
            "has passed, choose earlier times with --from and --to."
        )
        return Measurement(values, table, doubt)
    return Measurement(values, table, doubt if misfit > 0.05 * np.ptp(moved) + 0.01 * spacing else None)


def front_radii(request: Request) -> np.ndarray:
    """The radius of each closed front along each ray, with axes (front, ray), innermost first.

    A front is a crest, as in the paper. With a level, or with no crests, it is a crossing of the level.
    """
    request.need_plane("roundness")
    run, centre = request.run, views.point_in(request.run, request.at)
    axes = list(views.long_axes(run).values())
    spacing, reach = (axes[0][1] - axes[0][0], min(min(p - c[0], c[-1] - p) for p, c in zip(centre, axes, strict=True)))
    if reach < 4 * spacing:
        raise InputError("--at: the centre is too near a wall for a whole circle to fit.")
    radii, angles = np.arange(0, reach, spacing / 4), 2 * np.pi * np.arange(RAYS) / RAYS
    points = centre[:, None, None] + np.array([np.sin(angles), np.cos(angles)])[..., None] * radii
    rays = interpolate(run, request.species[0], views.frame_at(run, request.time), points)
    known = np.isfinite(rays).all(axis=0)
    radii, rays = radii[known], rays[:, known]
    found = [] if request.levels or len(radii) < 4 else [_crests(radii, ray, np.ptp(rays)) for ray in rays]
    if not any(map(len, found)) and len(radii):
        found = [crossings(radii, ray, request.level(rays)) for ray in rays]
    fronts = _closed(found) if found and all(map(len, found)) else []
    if not fronts:
        raise InputError("no front closes around the centre. Give the centre with --at, or try --level or --time.")
    return np.array(fronts)


def _crests(radii: np.ndarray, ray: np.ndarray, height: float) -> np.ndarray:
    peaks = radii[find_peaks(ray, prominence=0.01 * height + 1e-300)[0]]
    spline = CubicSpline(radii, ray)
    for _ in range(4):
        peaks = peaks - np.clip(spline(peaks, 1) / spline(peaks, 2), -radii[1], radii[1])
    return peaks


def _closed(found: list[np.ndarray]) -> list[np.ndarray]:
    """Follow each front from ray to ray, and keep those that come round without a jump."""
    fronts = []
    for start in found[0]:
        path = [start]
        for candidates in [*found[1:], found[0]]:
            path.append(candidates[np.argmin(np.abs(candidates - path[-1]))])
        gap = np.abs(found[0][found[0] != start] - start).min(initial=start)
        if path[-1] == start and np.abs(np.diff(path)).max() < gap / 3:
            fronts.append(np.array(path[:-1]))
    return fronts


def roundness(request: Request) -> Measurement:
    radii = front_radii(request)
    relative = radii / radii.mean(axis=1, keepdims=True) - 1
    largest, spread = np.abs(relative).max(axis=1), relative.std(axis=1)
    values = {
        "largest_deviation": largest.max(),
        "outermost_deviation": largest[-1],
        "outermost_radius": radii[-1].mean(),
    }
    table = {"radius": radii.mean(axis=1), "largest_deviation": largest, "standard_deviation": spread}
    return Measurement({k: float(v) for k, v in values.items()}, {k: v.tolist() for k, v in table.items()})
