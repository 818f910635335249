"""A table as the value of a key: a profile over positions, or a function of time."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mpird.config.schema import Source
from mpird.errors import InputError
from mpird.expressions.curves import Curve
from mpird.inputs.points import Readings, read_columns
from mpird.inputs.raster import Raster
from mpird.lattice.geometry import AXES


def raster_from_points(positions: dict[str, np.ndarray], values: np.ndarray, label: str) -> Raster:
    """Points on a rectangular raster, not necessarily even. Replicates are averaged."""
    present = np.isfinite(values) & np.all([np.isfinite(column) for column in positions.values()], axis=0)
    if not present.any():
        raise InputError(f"{label}: has no row with both a position and a value.")
    ticks = {axis: np.unique(column[present]) for axis, column in positions.items()}
    shape = tuple(len(tick) for tick in ticks.values())
    if np.prod(shape, dtype=float) > 4 * present.sum():
        raise InputError(f"{label}: its points do not lie on a rectangular raster. Interpolate them to one first.")
    cells = tuple(np.searchsorted(ticks[axis], column[present]) for axis, column in positions.items())
    sums, counts = np.zeros(shape), np.zeros(shape)
    np.add.at(sums, cells, values[present])
    np.add.at(counts, cells, 1)
    means = np.divide(sums, counts, out=np.full(shape, np.nan), where=counts > 0)
    # A gap takes its value from its own line along x.
    along = list(ticks.values())[-1]
    for line in means.reshape(-1, shape[-1]):
        if (known := np.isfinite(line)).any():
            line[~known] = np.interp(along[~known], along[known], line[known])
    remarks = (f"up to {counts.max():.0f} rows at one place are averaged",) if counts.max() > 1 else ()
    return Raster(shape, means.__getitem__, ticks, notes=remarks)


def _curve(readings: Readings, values: np.ndarray) -> Curve:
    label, (times,) = readings.table.label, readings.places(["t"], np.isfinite(values)).T
    known = np.isfinite(times + values)
    if not known.any():
        raise InputError(f"{label}: has no row with both a time and a value.")
    ticks, groups, counts = np.unique(times[known], return_inverse=True, return_counts=True)
    if counts.max() > 1 and np.median(counts) == 1:
        raise InputError(
            f"{label}: has several rows at t = {ticks[counts.argmax()]:g}. For a jump, put the second a little later. "
            "For replicates, average them."
        )
    return Curve(ticks, np.bincount(groups, values[known]) / counts)


def _one_time(readings: Readings, places: np.ndarray, time: float | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """Which readings are at the time asked for, and a warning if that was left to chance."""
    label, times = readings.table.label, np.unique(places[np.isfinite(places[:, -1]), -1])
    first = times.min(initial=np.inf)
    chosen = np.isclose(places[:, -1], first if time is None else time, rtol=1e-9, atol=0)
    if not chosen.any():
        raise InputError(f"{label}: has no row at time {time}. Set `time` to one that it has.")
    if time is None and chosen.sum() == 1 < len(np.unique(places[:, :-1], axis=0)):
        raise InputError(
            f"{label}: only one row has the first time in column '{readings.titles['t']}'. If that column is not "
            "the time, rename it; if it is, set `time`."
        )
    warning = f"{label}: has {len(times)} times, and only t = {first:g} is used. Set `time` to say which you mean."
    return chosen, (warning,) * (time is None and len(times) > 1)


def _hidden_axis(readings: Readings, used: str | None, places: np.ndarray, chosen: np.ndarray) -> tuple[str, ...]:
    """A warning if rows that were averaged differ in a column that looks like a time or a position."""
    count, rows = len(np.unique(places[chosen], axis=0)), chosen.sum()
    for title in (title for title in readings.spare_titles if title != used and count < rows and not readings.across):
        is_replicate = any(word in title.lower() for word in ("rep", "well", "sample", "trial", "run", "exp", "id"))
        cells = np.array(readings.table.texts(title))[chosen]
        if not is_replicate and 1 < len(set(cells)) <= 1.5 * rows / count:
            return (
                f"{readings.table.label}: rows that differ in '{title}' are averaged. If that is a time or a position, "
                f'say so, as in columns = {{ t = "{title}" }}.',
            )
    return ()


def open_table(source: Source, key: str, default: str, time: float | None, names: Collection[str]) -> Raster | Curve:
    named = source.model_copy(
        update={"columns": (source.columns or {}) | ({default: source.name} if source.name else {})}
    )
    readings = read_columns(named, key, [default], names, bare=[*(source.columns or "x")] if source.page else ())
    title, spare = readings.titles.get(default), readings.spare_titles
    if source.page:
        columns = readings.wide_titles or spare
        if source.page > len(columns):
            raise InputError(f"{key}.page: the table has {len(columns)} column(s) beside its position.")
        title, readings = columns[source.page - 1], replace(readings, wide_titles=[], across=None)
    elif not (title or readings.across):
        title = spare[0] if len(spare) == 1 and spare[0] not in names else default
    values = readings.values(title)
    axes = [axis for axis in AXES[::-1] if readings.has(axis)]
    if not axes and readings.has("t") and time is None:
        return _curve(readings, values)
    axes, is_timed = axes or ["x"], time is not None or readings.has("t")
    places = readings.places([*axes, *["t"] * is_timed], np.isfinite(values))
    chosen, warnings = _one_time(readings, places, time) if is_timed else (np.isfinite(places).all(axis=1), ())
    raster = raster_from_points(dict(zip(axes, places[chosen].T, strict=False)), values[chosen], readings.table.label)
    return replace(raster, warnings=(*warnings, *_hidden_axis(readings, title, places, chosen)))
