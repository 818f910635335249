"""Measurements, from tables, image stacks and frames, as points in space and time."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpird.config.schema import DataSection, Source
from mpird.errors import InputError
from mpird.inputs import tables
from mpird.inputs.arrays import Grid
from mpird.inputs.grids import open_grid
from mpird.inputs.points import read_columns, read_places
from mpird.inputs.resample import grid_axes
from mpird.lattice.geometry import AXES, Lattice
from mpird.methods.plan import Plan
from mpird.model.sampling import sample
from mpird.model.scope import Scope
from mpird.stepping.probes import surroundings
from mpird.storage.frames import frame_paths
from mpird.storage.reader import Run

OBSERVED = "observed"


@dataclass(frozen=True)
class Points:
    """One entry for each measured number. `positions` has a column for each axis, in array order."""

    times: np.ndarray
    positions: np.ndarray
    quantities: np.ndarray
    """An index into `names`."""
    values: np.ndarray
    weights: np.ndarray
    """What each residual is multiplied by."""
    lines: np.ndarray
    """Where in a table each stands."""
    names: tuple[str, ...]
    """Species, or just `OBSERVED`."""

    def only(self, chosen: np.ndarray) -> "Points":
        arrays = ("times", "positions", "quantities", "values", "weights", "lines")
        return dataclasses.replace(self, **{name: getattr(self, name)[chosen] for name in arrays})


def is_table(section: DataSection) -> bool:
    return Path(section.file).suffix.lower() in tables.SUFFIXES


def _weights(section: DataSection, key: str, scope: Scope, table: tables.Table | None, count: int) -> np.ndarray:
    """Not finite where the table's entry is unusable, which matters only if that point is fitted."""
    word, given = ("weight", section.weight) if section.sigma is None else ("sigma", section.sigma)
    if table and isinstance(given, str) and table.find(given) is not None:
        numbers = table.column(given)
    else:
        numbers = np.full(count, 1.0 if given is None else scope.positive(given, f"{key}.{word}"))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(numbers) if word == "weight" else 1 / np.sqrt(numbers) ** 2


def _columns(section: DataSection, key: str, scope: Scope) -> tuple[tables.Table, dict[str, str], list[str]]:
    measurable = [OBSERVED] if section.observe is not None else list(scope.species)
    table, titles = read_columns(section, key, measurable, scope.species)
    if not (names := [name for name in measurable if name in titles]):
        raise InputError(
            f"{table.label}: has no column for {' or '.join(measurable)}. Say which it is, as in "
            f'columns = {{ {measurable[0]} = "{table.header[-1]}" }}.'
        )
    return table, titles, names


def _from_table(section: DataSection, key: str, scope: Scope, lattice: Lattice) -> Points:
    table, titles, names = _columns(section, key, scope)
    for axis in AXES[lattice.dimension :]:
        if axis in titles and len(np.unique(table.column(titles[axis]))) > 1:
            raise InputError(
                f"{table.label}: has a column {axis}, and the lattice no such axis. Add it to lattice.shape."
            )
    values = np.array([table.column(titles[name]) for name in names])
    places = read_places(table, titles, ["t", *lattice.axes], np.isfinite(values).any(axis=0))
    quantities, rows = np.nonzero(np.isfinite(values) & np.isfinite(places).all(axis=1))
    weights, lines = _weights(section, key, scope, table, len(places)), np.array([line for line, _ in table.rows], int)
    columns = places[rows, 0], places[rows, 1:], quantities, values[quantities, rows], weights[rows], lines[rows]
    return Points(*columns, tuple(names))


def _stack(
    section: DataSection, key: str, scope: Scope, name: str, lattice: Lattice
) -> list[tuple[float, Source, Grid]]:
    """Each picture with its time, and the source that a config would name it by."""
    path, levels = Path(section.file), scope.levels(section.range, key)
    pictures = []
    for file in frame_paths(path) or [path]:
        source = Source(file=str(file), name=section.name, range=section.range)
        grid = open_grid(source, key, name, None, levels)
        if (section.times is None and grid.times is None) or (section.times is not None and file != path):
            raise InputError(f"{key}.times: lists the time of each picture in a stack. A run's frames carry their own.")
        times = grid.times if section.times is None else scope.numbers(section.times, f"{key}.times")
        assert times is not None
        if len(times) == 1 and len(grid.shape) == lattice.dimension:
            pictures.append((times[0], source, grid))
        elif grid.shape[0] == len(times) and len(grid.shape) == lattice.dimension + 1:
            pictures += [(t, source.model_copy(update={"page": n}), grid.page(n, key)) for n, t in enumerate(times, 1)]
        else:
            raise InputError(
                f"{key}.times: there are {len(times)} times, so {path.name} should have the shape ({len(times)}, "
                f"{', '.join(lattice.axes)}). It has {grid.shape}."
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
            raise InputError(f"{key}.{word}: is for tables, and {Path(section.file).name} is not one. Remove it.")
    names, pieces = _pictured(section, key, scope), []
    for quantity, name in enumerate(names):
        for time, _, grid in _stack(section, key, scope, name, lattice):
            if grid_axes(grid) != lattice.axes:
                raise InputError(f"{key}: the pictures have axes {grid_axes(grid)}, and the lattice {lattice.axes}.")
            covering = (
                low + (np.arange(count) + 0.5) * (cells * lattice.spacing / count)
                for low, cells, count in zip(lattice.origin, lattice.shape, grid.shape, strict=True)
            )
            places = np.meshgrid(*(grid.positions.values() or covering), indexing="ij")
            values = grid.read(tuple(slice(None) for _ in grid.shape))
            known = np.isfinite(values)
            columns = [np.full(known.sum(), time), np.full(known.sum(), quantity), values[known]]
            pieces.append(np.column_stack([*columns, *(place[known] for place in places)]))
    rows = np.vstack(pieces)
    weights = _weights(section, key, scope, None, len(rows))
    return Points(
        rows[:, 0], rows[:, 3:], rows[:, 1].astype(int), rows[:, 2], weights, np.zeros(len(rows), int), tuple(names)
    )


def read_points(section: DataSection, key: str, scope: Scope, lattice: Lattice) -> Points:
    for word in ("times", "range", "name") if is_table(section) else ():
        if getattr(section, word) is not None:
            raise InputError(f"{key}.{word}: is for pictures. A table's columns are named under `columns`.")
    points = (_from_table if is_table(section) else _from_pictures)(section, key, scope, lattice)
    if not len(points.values):
        raise InputError(f"{key}: {Path(section.file).name} holds no measurement.")
    for name, low, count, places in zip(lattice.axes, lattice.origin, lattice.shape, points.positions.T, strict=True):
        high, slack = low + count * lattice.spacing, 1e-6 * lattice.spacing
        for place in places[(places < low - slack) | (places > high + slack)][:1]:
            raise InputError(
                f"{key}: has a point at {name} = {place:g}, outside the lattice, which spans {low:g} to {high:g}. "
                "Check lattice.origin, lattice.size and the units."
            )
    # Sorted, so that the order of a file's rows changes no bit of a fit.
    return points.only(np.lexsort((points.values, *points.positions.T[::-1], points.quantities, points.times)))


def initial_overrides(section: DataSection, key: str, points: Points, scope: Scope, lattice: Lattice) -> dict[str, Any]:
    """The keys that start each measured species from the data's first time."""
    names = points.names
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
            titles = _columns(section, key, scope)[1]
            columns = {role: titles[role] for role in ("t", *lattice.axes)}
            options: dict[str, Any] = {"sheet": section.sheet, "decimal": section.decimal}
            source = Source(file=section.file, name=titles[name], time=first, columns=columns, **options)
        else:
            source = next(source for time, source, _ in _stack(section, key, scope, name, lattice) if time == first)
        overrides[f"species.{names[quantity]}.initial"] = source.model_dump(exclude_none=True)
    return overrides


def usable(points: Points, section: DataSection, key: str, plan: Plan) -> Points:
    """The points that count. Pixels outside the mask do not, and a table's point there is a mistake."""
    label, system, lattice = f"{key}: {Path(section.file).name}", plan.system, plan.lattice
    for line in points.lines[~np.isfinite(points.weights)]:
        word = "weight" if section.sigma is None else "sigma"
        raise InputError(
            f"{label}, line {line}: its {word} must be positive. Mend it, or give one number for `{word}`."
        )
    points = points.only(points.weights > 0)
    if system.mask is None:
        return points
    cells, weights = surroundings(lattice, points.positions, 2)
    inside = np.zeros(cells.shape)
    for slab, (mask,) in sample([system.mask], system, lattice, lattice.whole):
        offsets = cells - np.ravel_multi_index(slab.start, lattice.shape)
        is_here = (offsets >= 0) & (offsets < slab.cells)
        inside[is_here] = mask.flat[offsets[is_here]]
    share = (weights * inside).sum(axis=1)
    for line in points.lines[(share == 0) & is_table(section)]:
        raise InputError(f"{label}, line {line}: the point lies outside lattice.mask. Remove it, or widen the mask.")
    return points.only(share > (0 if is_table(section) else 0.5))
