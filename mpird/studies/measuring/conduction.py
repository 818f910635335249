"""A wave's conduction velocity and the duration of its action potential, from a run's maps."""

from dataclasses import replace

import numpy as np

from mpird.errors import InputError, suggest
from mpird.storage import views
from mpird.storage.reader import StoredMaps
from mpird.studies.measuring.beats import idle_stimulus, mixed_beats
from mpird.studies.measuring.common import Measurement, Request, crossings, interpolate, refuse_surfaces
from mpird.studies.measuring.rhythms import history

_REPOLARISED = 0.9


def _map_of(request: Request, word: str) -> str:
    """The first of those named, or else of all, that has this key."""
    known = request.run.config.get("maps", {})
    for name in (name for name in request.maps if name not in known):
        raise InputError(f"--map: the run has no map '{name}'. {suggest(name, known)}")
    for name in [*request.maps, *known]:
        if word in known[name]:
            refuse_surfaces(request.run, [name])
            return name
    raise InputError(f"this needs a map with `{word}`. Add one under [maps.NAME], and run it anew.")


def _spread(name: str, values: np.ndarray, lacking: str) -> dict[str, float]:
    values = values[np.isfinite(values)]
    if not values.size:
        raise InputError(f"{lacking}. Check the map's level, or raise time.end.")
    low, middle, high = np.percentile(values, (25, 50, 75)).tolist()
    return {name: middle, "lower_quartile": low, "upper_quartile": high}


def _doubt(request: Request, name: str, times: np.ndarray) -> str | None:
    """Why a map of rises may not be of the beat that it is taken for."""
    section = request.run.config["maps"][name]
    if (mixed := mixed_beats(times, name)) or not section["last"]:
        return mixed
    return idle_stimulus(request.run, section["species"], float(np.nanmax(times)), f"in {name}")


def _along_line(request: Request, maps: StoredMaps, name: str) -> Measurement:
    """A straight fit to the middle half of the way, as a wave starts slowly and speeds up towards a wall."""
    axes, direction = views.long_axes(maps), np.array(request.direction or [], float)[::-1]
    if len(direction) != len(axes) or not direction.any():
        raise InputError(f"--direction: needs {len(axes)} component(s), not all zero.")
    start, direction = views.point_in(maps, request.at), direction / np.linalg.norm(direction)
    lows, highs = (np.array([centres[end] for centres in axes.values()]) for end in (0, -1))
    reach, step = np.linalg.norm(highs - lows), min(centres[1] - centres[0] for centres in axes.values())
    distances = np.arange(-reach, reach, step)
    points = np.clip(start, lows, highs)[:, None] + direction[:, None] * distances
    is_within = ((points >= lows[:, None]) & (points <= highs[:, None])).all(axis=0)
    distances, times = distances[is_within], interpolate(maps, name, 0, points[:, is_within])
    distances, times = distances[np.isfinite(times)], times[np.isfinite(times)]
    # A wave that began on the line went both ways, and the longer way is taken.
    first = int(times.argmin()) if times.size else 0
    way = slice(first, None) if 2 * first < len(times) else slice(first + 1)
    middle = slice(len(times[way]) // 4, len(times[way]) * 3 // 4)
    distances, times = distances[way][middle], times[way][middle]
    if len(times) < 4 or np.ptp(times) <= 1e-9 * np.abs(times).max():
        raise InputError(f"{name} does not advance along that line. Try another --at or --direction, or a longer run.")
    line = np.polyfit(distances, times, 1)
    is_uneven = np.abs(times - np.polyval(line, distances)).max() > 0.05 * np.ptp(times)
    doubt = "the wave's speed along that line is far from steady. Look at the table." if is_uneven else None
    return Measurement({"velocity": abs(1 / line[0])}, {"distance": distances.tolist(), "time": times.tolist()}, doubt)


def velocity(request: Request) -> Measurement:
    """1/|∇T|, for the activation time T."""
    name, maps = _map_of(request, "rises_through"), StoredMaps(request.run)
    times, axes = views.read(maps, name, 0), views.long_axes(maps)
    if request.direction is not None:
        found = _along_line(request, maps, name)
        return replace(found, warning=_doubt(request, name, times) or found.warning)
    slopes = (np.gradient(times, centres, axis=axis) for axis, centres in enumerate(axes.values()))
    with np.errstate(divide="ignore"):
        speeds = 1 / np.sqrt(sum(slope * slope for slope in slopes))
    values = _spread("velocity", _chosen(speeds, request, maps), f"no wave has passed in {name} there")
    return Measurement(values, {}, _doubt(request, name, times))


def _chosen(values: np.ndarray, request: Request, maps: StoredMaps) -> np.ndarray:
    """All cells, or the one at `--at`."""
    if request.at is None:
        return values
    pairs = zip(views.long_axes(maps).values(), views.point_in(maps, request.at), strict=True)
    return np.ravel(values[tuple(views.nearest(centres, place, "--at") for centres, place in pairs)])


def _of_probe(request: Request) -> Measurement:
    times, values = history(request, since=0.0)
    level = request.levels[0] if request.levels else values.max() - _REPOLARISED * (values.max() - values[0])
    found = crossings(times, values, level)[int(values[0] > level) :]
    starts, durations = found[: len(found) // 2 * 2 : 2], np.diff(found)[::2]
    if not len(durations):
        raise InputError(f"{request.species[0]} does not rise through {level:g} and fall again. Raise time.end.")
    doubt = None
    if request.until is None:
        doubt = idle_stimulus(request.run, request.species[0], float(starts[-1]), f"that was over at {request.probe}")
    table = {"time": starts.tolist(), "apd": durations.tolist()}
    return Measurement({"apd": float(durations[-1]), "level": float(level)}, table, doubt)


def apd(request: Request) -> Measurement:
    """From a map of rises to one of falls, or at a probe until 90% of the rise is undone."""
    if request.probe is not None:
        return _of_probe(request)
    if request.levels:
        raise InputError("--level: maps have their own levels. It goes with --probe.")
    names, maps = [_map_of(request, f"{word}_through") for word in ("rises", "falls")], StoredMaps(request.run)
    rises, falls = (views.read(maps, name, 0) for name in names)
    durations = _chosen(np.where(falls > rises, falls - rises, np.nan), request, maps)
    is_mixed = len({maps.config["maps"][name]["last"] for name in names}) > 1
    doubt: str | None = (
        f"only one of {' and '.join(names)} has last = true, so they may be of different beats." * is_mixed
    )
    values = _spread("apd", durations, f"no cell there has a time in {names[1]} after {names[0]}")
    doubt = doubt or _doubt(request, names[0], rises) or mixed_beats(np.where(falls > rises, falls, np.nan), names[1])
    return Measurement(values, {}, doubt)
