"""Opening whatever file a config names as values on a grid."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from mpird.config.schema import Source
from mpird.errors import InputError
from mpird.inputs import images, tables
from mpird.inputs.arrays import HDF5_SUFFIXES, Grid, open_hdf5, open_npy
from mpird.inputs.hdf5 import open_to_read
from mpird.inputs.points import read_columns, read_places
from mpird.lattice.geometry import AXES


def _frame_of_run(folder: Path, key: str, time: float | None) -> Path:
    frames = sorted((folder / "frames").glob("*.h5"))
    if not frames:
        raise InputError(f"{key}: {folder} is a folder with no frames. Name a file, or a run directory.")
    if time is None:
        return frames[-1]
    times = []
    for frame in frames:
        with open_to_read(frame) as file:
            times.append(float(file["time"][()]))
    nearest = int(np.argmin(np.abs(np.array(times) - time)))
    if not np.isclose(times[nearest], time, rtol=1e-6, atol=0):
        raise InputError(f"{key}.time: the run has no frame at {time:g}. The nearest is at {times[nearest]:.9g}.")
    return frames[nearest]


def grid_from_points(positions: dict[str, np.ndarray], values: np.ndarray, label: str) -> Grid:
    """Points on a rectangular grid, not necessarily even. Replicates are averaged."""
    present = np.isfinite(values) & np.all([np.isfinite(column) for column in positions.values()], axis=0)
    if not present.any():
        raise InputError(f"{label}: has no row with both a position and a value.")
    ticks = {axis: np.unique(column[present]) for axis, column in positions.items()}
    shape = tuple(len(tick) for tick in ticks.values())
    if np.prod(shape, dtype=float) > 4 * present.sum():
        raise InputError(f"{label}: its points do not lie on a rectangular grid. Interpolate them to one first.")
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
    return Grid(shape, means.__getitem__, ticks)


def _open_table(source: Source, key: str, default: str, time: float | None, names: Collection[str]) -> Grid:
    named = source.model_copy(
        update={"columns": (source.columns or {}) | ({default: source.name} if source.name else {})}
    )
    table, titles = read_columns(named, key, [default], names)
    others = [title for title in table.header if title and title not in titles.values()]
    values = table.column(
        titles.get(default) or (others[0] if len(others) == 1 and others[0] not in names else default)
    )
    axes = [axis for axis in AXES[::-1] if axis in titles] or ["x"]
    is_timed = time is not None or "t" in titles
    places = read_places(table, titles, [*axes, *["t"] * is_timed], np.isfinite(values))
    if is_timed:
        first = np.nanmin(places[:, -1], initial=np.inf)
        chosen = np.isclose(places[:, -1], first if time is None else time, rtol=1e-9, atol=0)
        if not chosen.any():
            raise InputError(f"{table.label}: has no row at time {time}. Set `time` to one that it has.")
        if time is None and chosen.sum() == 1 < len(np.unique(places[:, :-1], axis=0)):
            raise InputError(
                f"{table.label}: only one row has the first time in column '{titles['t']}'. If that column is not "
                "the time, rename it; if it is, set `time`."
            )
        values = np.where(chosen, values, np.nan)
    return grid_from_points(dict(zip(axes, places.T, strict=False)), values, table.label)


def open_grid(
    source: Source, key: str, default: str, time: float | None, levels: list[float] | None, names: Collection[str] = ()
) -> Grid:
    """`default` names the dataset or column where the source does not.

    `levels` are the values of black and white, and `names` the model's species.
    """
    path = Path(source.file)
    if not path.exists():
        raise InputError(f"{key}: there is no file {path}. Paths are relative to the config.")
    suffix = path.suffix.lower()
    kinds = {
        "image": (suffix in images.SUFFIXES, {"range", "page"}),
        "table": (suffix in tables.SUFFIXES, {"name", "time", "columns", "sheet", "decimal"}),
        "run": (path.is_dir(), {"name", "time"}),
        "HDF5 file": (suffix in HDF5_SUFFIXES, {"name", "page"}),
        ".npy file": (suffix == ".npy", {"page"}),
    }
    kind = next((kind for kind, (matches, _) in kinds.items() if matches), None)
    if kind is None:
        raise InputError(f"{key}: cannot read '{suffix}' files. Use .npy, .h5, .csv, .xlsx, .png, .tif or a run.")
    for option in source.model_dump(exclude_none=True).keys() - kinds[kind][1] - {"file"}:
        raise InputError(f"{key}.{option}: has no meaning for this {kind}. Remove it.")
    if kind == "table":
        return _open_table(source, key, default, time, names)
    if kind == "image":
        pages, white = images.read_image(path, key)
        grey = pages[0] if len(pages) == 1 and not source.page else pages
        low, high = levels or (0.0, 1.0)
        grid = Grid(grey.shape, lambda part: low + (high - low) * (grey[part].astype(float) / white))
    elif kind == ".npy file":
        grid = open_npy(path, key)
    else:
        grid = open_hdf5(_frame_of_run(path, key, time) if kind == "run" else path, key, source.name, default)
    return grid.page(source.page, key) if source.page else grid
