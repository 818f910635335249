"""The period in time at a point, and the dominant wavelength in space."""

import itertools
import math

import numpy as np
import scipy.fft

from mpird.errors import InputError, suggest
from mpird.measuring.common import Measurement, Request, crossings
from mpird.storage import views


def _history(request: Request) -> tuple[np.ndarray, np.ndarray]:
    run, name = request.run, request.species[0]
    if request.probe is None:
        frames, axes = request.window(run.times, 8), views.long_axes(run)
        # By default off the middle, where a spiral's core would be.
        point = [c[len(c) * 3 // 4] for c in axes.values()] if request.at is None else views.point_in(run, request.at)
        cell = {axis: views.nearest(axes[axis], place, "--at") for axis, place in zip(axes, point, strict=True)}
        return run.times[frames], views.read(run, name, slice(frames[0], frames[-1] + 1), **cell)
    probes, path = run.config.get("series", {}).get("probes", {}), run.directory / "series.csv"
    if request.probe not in probes or not path.exists():
        raise InputError(f"--probe: the run's series has no probe '{request.probe}'. {suggest(request.probe, probes)}")
    # A running job may be halfway through the last line.
    header, *lines = path.read_text(encoding="utf-8").split("\n")[:-1]
    times, values = np.loadtxt(lines, delimiter=",", ndmin=2).T[[0, header.split(",").index(f"{name}@{request.probe}")]]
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
    times, values = _history(request)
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


def wavelength(request: Request) -> Measurement:
    """The power-weighted mean wavenumber around the peak of the spectrum, over all directions."""
    run, axes = request.run, views.long_axes(request.run)
    values = views.read(run, request.species[0], views.frame_at(run, request.time))
    if not np.nanstd(values) > 1e-12 * np.nanmax(np.abs(values)):
        raise InputError(f"{request.species[0]} is uniform in this frame, so it has no wavelength. Try another --time.")
    spectrum, waves = np.nan_to_num(values - np.nanmean(values)), []
    for axis, (name, centres) in enumerate(axes.items()):
        count, spacing = len(centres), centres[1] - centres[0]
        if name in run.periodic:
            spectrum = scipy.fft.fft(spectrum, axis=axis)
            waves.append(2 * np.pi * scipy.fft.fftfreq(count, spacing))
        else:
            spectrum = scipy.fft.dct(spectrum, axis=axis, norm="ortho")
            waves.append(np.pi * np.arange(count) / (count * spacing))
    numbers = np.sqrt(sum(k * k for k in np.meshgrid(*waves, indexing="ij", sparse=True))).ravel()
    power, width = np.abs(spectrum.ravel()) ** 2, min(abs(k[1]) for k in waves)
    rings = np.bincount(np.rint(numbers / width).astype(int), power)
    peak = width * (1 + np.argmax(rings[1:]))
    near = (np.abs(numbers - peak) <= max(0.2 * peak, 0.75 * width)) & (numbers > 0)
    mean = float(np.average(numbers[near], weights=power[near]))
    result = {
        "wavelength": 2 * math.pi / mean,
        "wavenumber": mean,
        "share_of_power": float(power[near].sum() / power.sum()),
    }
    return Measurement(
        result, {"wavenumber": (width * np.arange(len(rings))).tolist(), "power": (rings / rings.sum()).tolist()}
    )
