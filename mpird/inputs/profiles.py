"""A table as the value of a key: a profile over positions, or a function of time."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mpird.config.schema import Source
from mpird.errors import InputError, suggest
from mpird.expressions.curves import Curve
from mpird.inputs.points import Readings, read_columns
from mpird.inputs.raster import Raster
from mpird.inputs.repeats import parted_at_jumps, sides_of
from mpird.inputs.titles import is_replicate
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


def _replicates(readings: Readings, places: np.ndarray, chosen: np.ndarray) -> np.ndarray | None:
    """Which replicate each chosen reading belongs to, if the table says."""
    titles = [title for title in readings.spare_titles if is_replicate(title) and not title[-1].isdigit()]
    if not titles:
        return None
    labels = readings.repeated(np.array([*map(repr, zip(*map(readings.table.texts, titles), strict=True))]))[chosen]
    # A column `sample` or `run` may instead count the rows, or the stages of one protocol.
    count, is_in_order = len(set(labels)), (np.diff(places) >= 0).all()
    is_staged = is_in_order and np.count_nonzero(labels[1:] != labels[:-1]) < count
    return None if count in (1, len(labels)) or is_staged else labels


def _curve(readings: Readings, values: np.ndarray) -> Curve:
    label, (times,) = readings.table.label, readings.places(["t"], np.isfinite(values)).T
    if not np.isfinite(times + values).any():
        raise InputError(f"{label}: has no row with both a time and a value.")
    is_timed = np.isfinite(times)
    times, values = times[is_timed], values[is_timed]
    sides, warnings = sides_of(times, values, _replicates(readings, times, is_timed), label)
    known = np.isfinite(values)
    ticks, groups, counts = np.unique(times[known], return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(groups, side[known]) / counts for side in sides])
    is_kept = np.column_stack([means[:, 0] != means[:, 1], np.ones(len(ticks), bool)])
    return Curve(np.column_stack([ticks, ticks])[is_kept], means[is_kept], warnings)


def _one_time(readings: Readings, places: np.ndarray, time: float | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """Which readings are at the time asked for, and a warning if that was left to chance."""
    label, times = readings.table.label, np.unique(places[np.isfinite(places[:, -1]), -1])
    first = times.min(initial=np.inf)
    chosen = np.isclose(places[:, -1], first if time is None else time, rtol=1e-9, atol=0)
    if not chosen.any():
        raise InputError(f"{label}: has no row at time {time}. Set `time` to one that it has.")
    if time is None and chosen.sum() == 1 < len(np.unique(places[:, :-1], axis=0)):
        raise InputError(
            f"{label}: only one row has the first time in column '{readings.titles.get('t', 't')}'. If that column is "
            "not the time, rename it; if it is, set `time`."
        )
    warning = f"{label}: has {len(times)} times, and only t = {first:g} is used. Set `time` to say which you mean."
    return chosen, (warning,) * (time is None and len(times) > 1)


def _hidden_axis(readings: Readings, used: str | None, places: np.ndarray, chosen: np.ndarray) -> tuple[str, ...]:
    """A warning if rows that were averaged differ in a column that looks like a time or a position."""
    count, rows = len(np.unique(places[chosen], axis=0)), chosen.sum()
    for title in (title for title in readings.spare_titles if title != used and count < rows and not readings.across):
        is_repeat = any(word in title.lower() for word in ("rep", "well", "sample", "trial", "run", "exp", "id"))
        cells = np.array(readings.table.texts(title))[chosen]
        if not is_repeat and 1 < len(set(cells)) <= 1.5 * rows / count:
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
    title: str | int | None = readings.titles.get(default)
    if source.page:
        if source.page > len(pages := readings.pages):
            raise InputError(f"{key}.page: the table has {len(pages)} column(s) beside its position.")
        title = pages[source.page - 1]
    elif not (title or readings.across):
        spare = readings.candidates()
        if len(spare) > 1 and (free := [one for one in spare if one not in names]):
            raise InputError(
                f"{readings.table.label}: has no column '{default}'. {suggest(default, spare)} To use another, say "
                f'which, as in name = "{free[0]}".'
            )
        title = spare[0] if len(spare) == 1 and spare[0] not in names else default
    values = readings.values(title)
    axes = [axis for axis in AXES[::-1] if readings.has(axis)]
    if not axes and readings.has("t") and time is None:
        return _curve(readings, values)
    axes, is_timed = axes or ["x"], time is not None or readings.has("t")
    places = readings.places([*axes, *["t"] * is_timed], np.isfinite(values))
    chosen, warnings = _one_time(readings, places, time) if is_timed else (np.isfinite(places).all(axis=1), ())
    positions = dict(zip(axes, places[chosen].T, strict=False))
    given, has_jump = positions[axes[0]], False
    if len(axes) == 1 and _replicates(readings, given, chosen) is None:
        positions[axes[0]] = parted_at_jumps(given, values[chosen])
        has_jump = not np.array_equal(given, positions[axes[0]], equal_nan=True)
    if has_jump and source.interpolation == "smooth":
        raise InputError(f"{key}.interpolation: the table has a jump, which no polynomial follows. Remove the key.")
    raster = raster_from_points(positions, values[chosen], readings.table.label)
    used = readings.table.header[title] if isinstance(title, int) else title
    hidden = _hidden_axis(readings, used, places, chosen) if raster.notes else ()
    notes = (*raster.notes, *["two rows at one place are a jump"] * has_jump)
    return replace(raster, notes=notes, warnings=(*readings.warnings, *warnings, *hidden))
