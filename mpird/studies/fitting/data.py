"""Measurements, from tables, image stacks and frames, as points in space and time."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpird.config.arrays import label_of
from mpird.config.schema import Config, DataSection, Source
from mpird.errors import InputError
from mpird.expressions.parser import NAME, OVER_LATTICE
from mpird.inputs import tables
from mpird.inputs.fit_to_lattice import interval_warnings, scale_warnings
from mpird.inputs.opening import Use, open_file
from mpird.inputs.points import Readings, read_columns, refuse_mixed_units
from mpird.inputs.raster import Raster
from mpird.inputs.resample import is_smooth
from mpird.lattice.geometry import AXES, Lattice
from mpird.methods.plan import Plan
from mpird.model.sampling import sample
from mpird.model.scope import Scope
from mpird.model.surfaces import Surface
from mpird.stepping.probes import surroundings
from mpird.storage.frames import frame_paths
from mpird.storage.reader import Run
from mpird.studies.fitting.points import OBSERVED, Points
from mpird.studies.fitting.surfaces import drawn_in

_FOR_PICTURES = ("channel", "position", "range", "name")


def is_table(section: DataSection) -> bool:
    return Path(section.file).suffix.lower() in tables.SUFFIXES


def _weights(section: DataSection, key: str, scope: Scope, readings: Readings | None, count: int) -> np.ndarray:
    """Not finite where the table's entry is unusable, which matters only if that point is fitted."""
    word, given = ("weight", section.weight) if section.sigma is None else ("sigma", section.sigma)
    if readings and isinstance(given, str) and readings.table.find(given) is not None:
        numbers = readings.repeated(readings.table.column(given))
    else:
        numbers = np.full(count, 1.0 if given is None else scope.positive(given, f"{key}.{word}"))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(numbers) if word == "weight" else 1 / np.sqrt(numbers) ** 2


def whole_lattice_values(config: Config, section: DataSection) -> dict[str, float | str]:
    """The numbers over the whole lattice that a table with no position may have measured, by their columns' names."""
    named, observed = (config.series and config.series.values) or {}, str(section.observe).strip()
    pools = {name: name for name, species in config.species.items() if species.well_mixed}
    if section.observe is None:
        return {name: given for name, given in (pools | named).items() if section.region is None}
    if re.search(rf"\b({'|'.join(OVER_LATTICE)})\s*\(", observed):
        return {OBSERVED: observed}
    if (used := set(re.findall(NAME, observed)) & config.species.keys()) and used <= pools.keys():
        return {OBSERVED: observed}
    return {OBSERVED: named[observed]} if observed in named and observed not in config.species else {}


def _whole_lattice_table(section: DataSection, key: str, scope: Scope, names: list[str]) -> Points | None:
    """None if the table is of species instead."""
    roles = names if section.observe is not None else [*names, *scope.species]
    readings = read_columns(section, key, roles, scope.species, None, ["t"])
    titles = {name: readings.titles[name] for name in names if name in readings.titles}
    if section.observe is None and (not titles or any(map(readings.has, AXES))):
        return None
    spare = readings.candidates(section.sigma, section.weight)
    if section.region is not None or section.initial or any(map(readings.has, AXES)):
        raise InputError(
            f"{key}: measures a number over the whole lattice, so it can have no position, `region` or `initial`. "
            "Remove them."
        )
    if not titles and len(spare) != 1:
        raise InputError(
            f"{readings.table.label}: has no column for {OBSERVED}. Say which it is, as in "
            f'columns = {{ {OBSERVED} = "{(spare or readings.table.header[-1:])[0]}" }}.'
        )
    points = _points_in(readings, dict(titles or {OBSERVED: spare[0]}), (), section, key, scope)
    return replace(points, is_whole_lattice=True)


def _columns(section: DataSection, key: str, scope: Scope, lattice: Lattice) -> tuple[Readings, dict[str, str | None]]:
    """The table, and each measured quantity's title: None where it is spread over a wide table's columns."""
    measurable = [OBSERVED] if section.observe is not None else list(scope.species)
    times = None if section.times is None else scope.numbers(section.times, f"{key}.times")
    bare = ["t"] if section.region is not None else AXES[: lattice.dimension] if times else ()
    readings = read_columns(section, key, measurable, scope.species, times, bare, (section.sigma, section.weight))
    titles: dict[str, str | None] = {name: readings.titles[name] for name in measurable if name in readings.titles}
    spare = readings.candidates(section.sigma, section.weight)
    if not titles and (readings.across or (section.region is not None and len(spare) == 1)):
        if len(measurable) > 1:
            raise InputError(f'{key}.observe: is missing. Say what was measured, as in observe = "{measurable[0]}".')
        titles = {measurable[0]: None if readings.across else spare[0]}
    if not titles:
        raise InputError(
            f"{readings.table.label}: has no column for {' or '.join(measurable)}. Say which it is, as in "
            f'columns = {{ {measurable[0]} = "{(spare or readings.table.header[-1:])[0]}" }}.'
        )
    return readings, titles


def _axes_in(readings: Readings, section: DataSection, key: str, lattice: Lattice) -> tuple[str, ...]:
    label, axes = readings.table.label, lattice.axes if section.region is None else ()
    if axes and not any(map(readings.has, AXES)) and readings.has("t"):
        raise InputError(
            f"{label}: has times and no position. If it is a mean over a region, say which, as in "
            f'region = "x < 5". If it is a number over the whole lattice, say so, as in observe = "total(u)". If one '
            "of its columns is the position, name it under `columns`."
        )
    for axis in (axis for axis in AXES if axis not in axes and readings.has(axis)):
        if axis not in readings.titles or len(np.unique(readings.table.column(readings.titles[axis]))) > 1:
            if section.region is not None:
                raise InputError(
                    f"{key}.region: is for a table with no position, but it has {axis}. Remove one of them."
                )
            raise InputError(f"{label}: has a column {axis}, and the lattice no such axis. Add it to lattice.shape.")
    return axes


def _from_table(section: DataSection, key: str, scope: Scope, lattice: Lattice) -> Points:
    readings, titles = _columns(section, key, scope, lattice)
    return _points_in(readings, titles, _axes_in(readings, section, key, lattice), section, key, scope)


def _points_in(
    readings: Readings,
    titles: dict[str, str | None],
    axes: tuple[str, ...],
    section: DataSection,
    key: str,
    scope: Scope,
) -> Points:
    if isinstance(section.sigma, str) and (sigma := readings.table.find(section.sigma)) is not None:
        for title in filter(None, titles.values()):
            refuse_mixed_units(readings.table, [title, readings.table.header[sigma]])
    values = np.array([readings.values(title) for title in titles.values()])
    places = readings.places(["t", *axes], np.isfinite(values).any(axis=0))
    quantities, rows = np.nonzero(np.isfinite(values) & np.isfinite(places).all(axis=1))
    weights, lines = _weights(section, key, scope, readings, len(places)), readings.repeated(readings.table.lines)
    columns = places[rows, 0], places[rows, 1:], quantities, values[quantities, rows], weights[rows], lines[rows]
    used = [
        f"{role} is '{title}'" for role, title in {**readings.titles, **titles}.items() if title not in (role, None)
    ]
    used += [f"a column for each {readings.across[0]}"] if readings.across else []
    return Points(*columns, tuple(titles), tuple(used), readings.warnings)


def _stack(
    section: DataSection, key: str, scope: Scope, name: str, lattice: Lattice
) -> list[tuple[float, Source, Raster]]:
    """Each picture with its time, and the source that a config would name it by."""
    path, levels = Path(section.file), scope.levels(section.range, key)
    given = None if section.times is None else scope.numbers(section.times, f"{key}.times")
    pictures = []
    for file in frame_paths(path) or [path]:
        options = {word: getattr(section, word) for word in _FOR_PICTURES}
        source = Source(file=section.file if file == path else str(file), **options)
        raster = open_file(source, Use(key, name, lattice.shape, levels=levels, frames=len(given or ())))
        assert isinstance(raster, Raster)
        if (given is None and raster.times is None) or (given is not None and file != path):
            raise InputError(f"{key}.times: lists the time of each picture in a stack. A run's frames carry their own.")
        times = np.asarray(raster.times).tolist() if given is None else given
        raster = replace(raster, warnings=(*raster.warnings, *interval_warnings(raster, times, key)))
        if len(times) == 1 and len(raster.shape) == lattice.dimension:
            pictures.append((times[0], source, raster))
        elif raster.shape[0] == len(times) and len(raster.shape) == lattice.dimension + 1:
            pictures += [
                (t, source.model_copy(update={"page": n}), raster.page(n, key)) for n, t in enumerate(times, 1)
            ]
        else:
            raise InputError(
                f"{key}.times: there are {len(times)} times, so {label_of(section.file)} should have the shape "
                f"({len(times)}, {', '.join(lattice.axes)}). It has {raster.shape}."
            )
    return pictures


def _pictured(section: DataSection, key: str, scope: Scope) -> list[str]:
    if section.observe is not None:
        return [OBSERVED]
    stored = Run(section.file).species if frame_paths(Path(section.file)) and section.name is None else ()
    if shared := [name for name in stored if name in scope.species]:
        return shared
    if section.name in scope.species or len(scope.species) == 1:
        return [section.name if section.name in scope.species else scope.species[0]]
    raise InputError(f'{key}.observe: is missing. Say what the pictures show, as in observe = "{scope.species[0]}".')


def _from_pictures(section: DataSection, key: str, scope: Scope, lattice: Lattice) -> Points:
    for word in ("columns", "sheet", "decimal"):
        if getattr(section, word) is not None:
            raise InputError(f"{key}.{word}: is for tables, and {label_of(section.file)} is not one. Remove it.")
    if section.region is not None:
        raise InputError(f"{key}.region: is for a table of means. Pictures are fitted pixel by pixel, so remove it.")
    names, pieces = _pictured(section, key, scope), []
    for quantity, name in enumerate(names):
        for time, _, raster in _stack(section, key, scope, name, lattice):
            if raster.axes != lattice.axes:
                raise InputError(f"{key}: the pictures have axes {raster.axes}, and the lattice {lattice.axes}.")
            covering = (
                low + (np.arange(count) + 0.5) * (cells * spacing / count)
                for low, cells, spacing, count in zip(
                    lattice.origin, lattice.shape, lattice.spacings, raster.shape, strict=True
                )
            )
            ticks = zip(map(raster.positions.get, raster.axes), covering, strict=True)
            places = np.meshgrid(*(even if own is None else own for own, even in ticks), indexing="ij")
            values = raster.read(tuple(slice(None) for _ in raster.shape))
            known = np.isfinite(values)
            own = [np.full(known.sum(), time), np.full(known.sum(), quantity), values[known]]
            pieces.append(np.column_stack([*own, *(place[known] for place in places)]))
    rows = np.vstack(pieces)
    weights = _weights(section, key, scope, None, len(rows))
    columns = rows[:, 0], rows[:, 3:], rows[:, 1].astype(int), rows[:, 2], weights, np.zeros(len(rows), int)
    return Points(*columns, tuple(names), raster.remarks, (*raster.warnings, *scale_warnings(raster, lattice, key)))


def read_points(section: DataSection, key: str, scope: Scope, lattice: Lattice, values: list[str]) -> Points:
    """`values` are the names from `whole_lattice_values`."""
    for word in _FOR_PICTURES if is_table(section) else ():
        if getattr(section, word) is not None:
            raise InputError(f"{key}.{word}: is for pictures. A table's columns are named under `columns`.")
    may_be_whole = values and is_table(section) and section.times is None
    points = _whole_lattice_table(section, key, scope, values) if may_be_whole else None
    points = points or (_from_table if is_table(section) else _from_pictures)(section, key, scope, lattice)
    if not len(points.values):
        raise InputError(f"{key}: {label_of(section.file)} holds no measurement.")
    for name, low, count, places in zip(lattice.axes, lattice.origin, lattice.shape, points.positions.T, strict=False):
        high, slack = low + count * lattice.spacings[lattice.axes.index(name)], 1e-6 * lattice.spacing
        for place in places[(places < low - slack) | (places > high + slack)][:1]:
            raise InputError(
                f"{key}: has a point at {name} = {place:g}, outside the lattice, which spans {low:g} to {high:g}. "
                "Check lattice.origin, lattice.size and the units."
            )
    # Sorted, so that the order of a file's rows changes no bit of a fit.
    return points.only(np.lexsort((points.values, *points.positions.T[::-1], points.quantities, points.times)))


def _first_rows(section: DataSection, key: str, scope: Scope, lattice: Lattice, name: str, first: float) -> Source:
    readings, titles = _columns(section, key, scope, lattice)
    columns = {role: readings.titles[role] for role in ("t", *lattice.axes[::-1]) if role in readings.titles}
    options: dict[str, Any] = {"file": section.file, "sheet": section.sheet, "decimal": section.decimal}
    if readings.across and readings.across[0] == "t":
        column, *replicates = np.array(readings.wide)[readings.across[1] == first].tolist()
        if replicates and section.times is None:
            return Source(time=first, columns=columns, **options)
        if column in readings.pages:
            return Source(page=1 + readings.pages.index(column), columns=columns, **options)
        return Source(name=readings.table.header[column], columns=columns, **options)
    return Source(name=titles[name], time=first, columns=columns, **options)


def smoothly_started(config: Config, scope: Scope) -> dict[str, str]:
    """The keys that have initial conditions from files interpolated by polynomials.

    Straight lines blur a picture. On a finer lattice than its pixels, a fit would take that for diffusion.
    """
    keys: dict[str, str] = {}
    for name, species in config.species.items():
        source, raster = species.initial, scope.rasters.get(f"species.{name}.initial")
        if isinstance(source, Source) and raster and source.interpolation is None:
            is_noisy_table = Path(source.file).suffix.lower() in tables.SUFFIXES and not is_smooth(raster)
            keys |= {} if is_noisy_table else {f"species.{name}.initial.interpolation": "smooth"}
    return keys


def initial_overrides(section: DataSection, key: str, points: Points, scope: Scope, lattice: Lattice) -> dict[str, Any]:
    """The keys that start each measured species from the data's first time."""
    names = points.names
    if section.region is not None:
        raise InputError(f"{key}.initial: a mean over a region cannot give the start. Write the species' `initial`.")
    if section.observe is not None:
        if str(section.observe).strip() not in scope.species:
            raise InputError(
                f"{key}.initial: cannot be combined with an `observe` that is not one species. Write the species' "
                "`initial` as an expression, and fit its parameters."
            )
        names = (str(section.observe).strip(),)
    first = float(points.times.min())
    if not np.all(points.weights[points.times == first] != 0):
        raise InputError(f"{key}.weight: is 0 at the first time, which `initial` does not weigh. Blank those values.")
    overrides = {}
    for quantity, name in enumerate(points.names):
        if not np.any((points.quantities == quantity) & (points.times == first)):
            raise InputError(
                f"{key}.initial: {name} has no value at the first time, {first:g}. Give it one there, or move its "
                "column to a data set of its own."
            )
        if is_table(section):
            source = _first_rows(section, key, scope, lattice, name, first)
        else:
            source = next(source for time, source, _ in _stack(section, key, scope, name, lattice) if time == first)
        overrides[f"species.{names[quantity]}.initial"] = source.model_dump(exclude_none=True)
    return overrides


def _on_surfaces(
    points: Points, surfaces: list[Surface | None], section: DataSection, label: str, plan: Plan
) -> Points:
    """Less the pixels of a surface's species that lie off it."""
    is_kept, probed = np.ones(len(points.times), bool), points.positions.copy()
    for quantity, surface in enumerate(surfaces):
        if surface and (rows := points.quantities == quantity).any():
            probed[rows] = drawn_in(surface, points.positions[rows], plan, not is_table(section))
            is_kept[rows] = ~np.isnan(probed[rows]).any(axis=1)
            if not (is_table(section) or is_kept[rows].any()):
                raise InputError(
                    f"{label}: has no pixel with a value on the surface. Check lattice.origin and lattice.size."
                )
    for line in points.lines[~is_kept & is_table(section)]:
        raise InputError(
            f"{label}, line {line}: the point is over a cell from its species' surface. Move it there, or remove it."
        )
    return replace(points, probed=probed).only(is_kept) if any(surfaces) else points


def usable(points: Points, section: DataSection, key: str, plan: Plan, surfaces: list[Surface | None]) -> Points:
    """The points that count. Pixels outside the mask do not, and a table's point there is a mistake.

    `surfaces` has the one that each quantity is on, if any.
    """
    label, system, lattice = f"{key}: {label_of(section.file)}", plan.system, plan.lattice
    for line in points.lines[~np.isfinite(points.weights)]:
        word = "weight" if section.sigma is None else "sigma"
        raise InputError(
            f"{label}, line {line}: its {word} must be positive. Mend it, or give one number for `{word}`."
        )
    points = points.only(points.weights > 0)
    if section.region is not None or points.is_whole_lattice:
        return points
    points = _on_surfaces(points, surfaces, section, label, plan)
    if system.inside is None:
        return points
    cells, weights = surroundings(lattice, points.positions, 2)
    inside = np.zeros(cells.shape)
    for slab, (mask,) in sample([system.inside], system, lattice, lattice.whole):
        offsets = cells - np.ravel_multi_index(slab.start, lattice.shape)
        is_here = (offsets >= 0) & (offsets < slab.cells)
        inside[is_here] = mask.flat[offsets[is_here]]
    share = np.where(np.array([*map(bool, surfaces)])[points.quantities], 1, (weights * inside).sum(axis=1))
    for line in points.lines[(share == 0) & is_table(section)]:
        raise InputError(
            f"{label}, line {line}: the point lies outside lattice.mask or the domain. Remove it, or widen that."
        )
    return points.only(share > (0 if is_table(section) else 0.5))
