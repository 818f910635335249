"""The period in time at a point, and the dominant wavelength in space."""

import dataclasses
import itertools
import math

import numpy as np
import scipy.fft

from mpird.errors import InputError, suggest
from mpird.storage import views
from mpird.studies.measuring.common import Measurement, Request, crossings


def history(request: Request, since: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """At a point or a probe. `since` replaces the usual first time."""
    request = request if request.since is not None else dataclasses.replace(request, since=since)
    run, name = request.run, request.species[0]
    if request.probe is None:
        frames, axes = request.window(run.times, 8), views.long_axes(run)
        # By default off the middle, where a spiral's core would be.
        point = [c[len(c) * 3 // 4] for c in axes.values()] if request.at is None else views.point_in(run, request.at)
        cell = {axis: views.nearest(axes[axis], place, "--at") for axis, place in zip(axes, point, strict=True)}
        return run.times[frames], views.read(run, name, slice(frames[0], frames[-1] + 1), **cell)
    probes = run.config.get("series", {}).get("probes", {})
    if request.probe not in probes or not run.series:
        raise InputError(f"--probe: the run's series has no probe '{request.probe}'. {suggest(request.probe, probes)}")
    times, values = run.series["time"], run.series[f"{name}@{request.probe}"]
    rows = request.window(times, 8, "series.every")
    return times[rows], values[rows]


def _rises(times: np.ndarray, values: np.ndarray, level: float) -> np.ndarray:
    """One time for each climb from well below the level to well above it, however often noise crosses on the way."""
    sides = (values > (2 * level + values.max()) / 3) * 1 - (values < (2 * level + values.min()) / 3)
    clear, found = np.flatnonzero(sides), crossings(times, values, level)
    climbs = ((times[a], times[b]) for a, b in itertools.pairwise(clear) if sides[a] < sides[b])
    return np.array([found[(found >= low) & (found <= high)].mean() for low, high in climbs] if len(found) else [])


def period(request: Request) -> Measurement:
    """The mean time between upward crossings of a level."""
    times, values = history(request)
    varies = np.isfinite(values).all() and np.ptp(values) > 1e-6 * np.abs(values).max()
    rises = _rises(times, values, request.level(values)) if varies else np.empty(0)
    if len(rises) < 2:
        raise InputError(
            f"{request.species[0]} rises through its level {len(rises)} time(s) there, and a period needs two. "
            "Try an earlier --from, another point with --at, or a longer run."
        )
    mean = float(np.polyfit(np.arange(len(rises)), rises, 1)[0])
    if mean < 5 * np.median(np.diff(times)):
        raise InputError(
            f"the samples are {np.median(np.diff(times)):g} apart, too few to trust a period of about {mean:.3g}. "
            "Record a probe under [series] with a small `every`, and use --probe."
        )
    result = {"period": mean, "angular_frequency": 2 * math.pi / mean, "spread": float(np.diff(rises).std())}
    doubt = "the cycles differ widely, so their mean says little. Look at the table."
    table = {"time": rises[1:].tolist(), "period": np.diff(rises).tolist()}
    return Measurement(result, table, doubt if result["spread"] > 0.1 * mean else None)


def _without_slope(values: np.ndarray, axis: int, by_ends: bool) -> np.ndarray:
    """Less the straight line along an axis through its values at the two walls, or else the one that fits it best."""
    rows, count = np.moveaxis(values, axis, -1), values.shape[axis]
    share = (np.arange(count) + 0.5) / count
    if by_ends:
        low, high = 1.5 * rows[..., :1] - 0.5 * rows[..., 1:2], 1.5 * rows[..., -1:] - 0.5 * rows[..., -2:-1]
        return np.moveaxis(rows - low - (high - low) * share, -1, axis)
    share = share - 0.5
    slope = (rows * share).sum(axis=-1, keepdims=True) / (share @ share)
    return np.moveaxis(rows - rows.mean(axis=-1, keepdims=True) - slope * share, -1, axis)


def _modes(values: np.ndarray, axis: int, walls: tuple[str, ...], spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The amplitudes and wavenumbers of the waves that fit between two walls: with a node at each fixed value."""
    count, are_fixed = values.shape[axis], [kind == "value" for kind in walls]
    if "periodic" in walls:
        return scipy.fft.fft(values, axis=axis), 2 * np.pi * scipy.fft.fftfreq(count, spacing)
    transform = scipy.fft.dst if are_fixed[0] else scipy.fft.dct
    amplitudes = transform(values, 2 if are_fixed[0] == are_fixed[1] else 4, axis=axis, norm="ortho")
    return amplitudes, np.pi * (np.arange(count) + sum(are_fixed) / 2) / (count * spacing)


def wavelength(request: Request) -> Measurement:
    """The power-weighted mean wavenumber around the peak of the spectrum, over all directions."""
    run, axes = request.run, views.long_axes(request.run)
    values = views.read(run, request.species[0], views.frame_at(run, request.time))
    if not np.nanstd(values) > 1e-12 * np.nanmax(np.abs(values)):
        raise InputError(f"{request.species[0]} is uniform in this frame, so it has no wavelength. Try another --time.")
    values, walls = np.nan_to_num(values - np.nanmean(values)), [request.walls(name) for name in axes]
    fed = [axis for axis, kinds in enumerate(walls) if not {"value", "flux"}.isdisjoint(kinds)]
    # Walls that feed a pattern also give it a background, which is no wave. The cleanest reading is taken.
    readings = [(values, walls)] if not fed else []
    for by_ends, is_odd in itertools.product((True, False), repeat=2) if fed else ():
        level = values
        for axis in fed:
            # Lines along the other axes keep their own waves.
            others = tuple(other for other in range(values.ndim) if other != axis)
            mean = level.mean(axis=others, keepdims=True)
            level = _without_slope(level, axis, True) if by_ends else level - mean + _without_slope(mean, axis, False)
        if level.std() > 0.05 * values.std() or (not by_ends and level.std() > 1e-3 * values.std()):
            readings.append((level, [kinds if is_odd or "periodic" in kinds else ("flux",) * 2 for kinds in walls]))
    if not readings:
        raise InputError(f"{request.species[0]} only slopes from wall to wall in this frame, so it has no wavelength.")
    spacings = [centres[1] - centres[0] for centres in axes.values()]
    return max((_peak(*reading, spacings) for reading in readings), key=lambda one: one.values["share_of_power"])


def _peak(spectrum: np.ndarray, walls: list[tuple[str, ...]], spacings: list[float]) -> Measurement:
    waves = []
    for axis, (kinds, spacing) in enumerate(zip(walls, spacings, strict=True)):
        spectrum, own = _modes(spectrum, axis, kinds, spacing)
        waves.append(own)
    numbers = np.sqrt(sum(k * k for k in np.meshgrid(*waves, indexing="ij", sparse=True))).ravel()
    power, width = np.abs(spectrum.ravel()) ** 2, min(abs(k[1] - k[0]) for k in waves)
    rings = np.bincount(np.floor(numbers / width + 0.5 + 1e-9).astype(int), power)
    peak = width * (1 + np.argmax(rings[1:]))
    near = (np.abs(numbers - peak) <= max(0.2 * peak, 0.75 * width)) & (numbers > 0)
    mean = float(np.average(numbers[near], weights=power[near]))
    result = {
        "wavelength": 2 * math.pi / mean,
        "wavenumber": mean,
        "share_of_power": float(power[near].sum() / power.sum()),
    }
    table = {"wavenumber": (width * np.arange(len(rings))).tolist(), "power": (rings / rings.sum()).tolist()}
    doubt = "no one wavelength stands out: less than a third of the power is near the peak. Look at the table."
    return Measurement(result, table, doubt if result["share_of_power"] < 1 / 3 else None)
