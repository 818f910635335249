"""Arrays in .npy, HDF5 and netCDF files, read a piece at a time."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mpird.errors import InputError, suggest
from mpird.inputs.hdf5 import open_to_read
from mpird.inputs.raster import Raster
from mpird.lattice.geometry import AXES

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nc", ".nc4")
# How netCDF marks a dimension that has no coordinates, and a float that was never written.
_BARE_DIMENSION, _NEVER_WRITTEN = b"This is a netCDF dimension but not", 9.969209968386869e36


def _check_array(array: Any, path: Path, key: str) -> None:
    if array.dtype.kind not in "biuf" or not array.shape or 0 in array.shape:
        raise InputError(
            f"{key}: {path.name} holds {array.dtype} of shape {array.shape}, not an array of real numbers."
        )


def open_npy(path: Path, key: str) -> Raster:
    try:
        array = np.load(path, mmap_mode="r")
        _check_array(array, path, key)
    except (ValueError, EOFError, AttributeError):
        raise InputError(f"{key}: {path.name} is not a .npy array of numbers. Write it with numpy.save.") from None
    # Mapped anew for each piece, so that the pages do not stay in memory.
    return Raster(array.shape, lambda part: np.array(np.load(path, mmap_mode="r")[part], dtype=float))


def _dataset_name(file: Any, path: Path, key: str, name: str | None, default: str) -> str:
    items: list[tuple[str, Any]] = []
    file.visititems(lambda *item: items.append(item))
    arrays = [n for n, item in items if getattr(item, "shape", None) and n not in AXES and not item.is_scale]
    # A frame's only species is not just any array.
    name = name or (arrays[0] if len(arrays) == 1 and "format_version" not in file.attrs else default)
    if name.lstrip("/") not in arrays:
        raise InputError(f"{key}: {path.name} has no dataset '{name}'. Set `name`. {suggest(name, arrays)}")
    return name


def _unpacker(dataset: Any) -> Callable[[np.ndarray], np.ndarray]:
    """By netCDF's conventions: gaps become NaN, and packed numbers their true values."""
    notes, dtype = dataset.attrs, dataset.dtype

    def numbers(*names: str) -> np.ndarray:
        return np.concatenate([np.ravel(notes[name]) for name in names if name in notes] or [np.empty(0)])

    gaps = [*numbers("_FillValue", "missing_value").astype(dtype), *[_NEVER_WRITTEN] * (dtype.kind == "f")]
    scale, offset = (float([*numbers(name), usual][0]) for name, usual in (("scale_factor", 1), ("add_offset", 0)))
    is_unsigned = dtype.kind == "i" and "true" in str(notes.get("_Unsigned", "")).lower()

    def unpack(stored: np.ndarray) -> np.ndarray:
        values = (stored.astype(f"u{dtype.itemsize}") if is_unsigned else stored).astype(float)
        values = values if (scale, offset) == (1, 0) else values * scale + offset
        return np.where(np.isin(stored, gaps), np.nan, values)

    return unpack


def _dimension(axis: Any) -> tuple[str, np.ndarray | None]:
    """Its name and its coordinates, as far as it has them."""
    if not len(axis):
        return axis.label.lower(), None
    scale = axis[0]
    is_bare = bytes(np.bytes_(scale.attrs.get("NAME", b""))).startswith(_BARE_DIMENSION)
    is_numeric = scale.dtype.kind in "iuf"
    return scale.name.rsplit("/")[-1].lower(), None if is_bare or not is_numeric else _unpacker(scale)(scale[:])


def open_hdf5(path: Path, key: str, name: str | None, default: str) -> Raster:
    """Dimensions named x, y and z place the values, in any order, and one named time or t dates the pages."""
    with path.open("rb") as raw:
        if raw.read(3) == b"CDF":
            raise InputError(f"{key}: {path.name} is in the classic netCDF format. Convert it with `nccopy -k nc4`.")
    try:
        with open_to_read(path) as file:
            name = _dataset_name(file, path, key, name, default)
            dataset, stamp = file[name], file.get("time")
            _check_array(dataset, path, key)
            shape, unpack, dimensions = dataset.shape, _unpacker(dataset), [*map(_dimension, dataset.dims)]
            times = np.array([stamp[()]], float) if getattr(stamp, "shape", 0) == () else None
    except OSError:
        raise InputError(f"{key}: {path.name} is not a readable HDF5 file.") from None
    # Other axes first, and then z, y and x.
    ranks = [AXES[::-1].index(axis) if axis in AXES else -1 for axis, _ in dimensions]
    order = sorted(range(len(shape)), key=ranks.__getitem__)
    if dimensions[order[0]][0] in ("t", "time"):
        times = dimensions[order[0]][1]
    falling = [n for n, (axis, at) in enumerate(dimensions) if axis in AXES and at is not None and at[0] > at[-1]]
    placed = ((n, *dimensions[n]) for n in order if ranks[n] >= 0)
    positions = {axis: at[::-1] if n in falling and at is not None else at for n, axis, at in placed}
    if not all(at is None or np.all(np.diff(at) > 0) for at in positions.values()):
        raise InputError(f"{key}: the coordinates of '{name}' in {path.name} must rise or fall throughout. Sort them.")

    def read(part: tuple[slice, ...]) -> np.ndarray:
        bounds = [part[order.index(n)].indices(count)[:2] for n, count in enumerate(shape)]
        stored = tuple(
            slice(shape[n] - b, shape[n] - a) if n in falling else slice(a, b) for n, (a, b) in enumerate(bounds)
        )
        with open_to_read(path) as file:
            return np.flip(unpack(file[name][stored]), tuple(falling)).transpose(order)

    return Raster(tuple(shape[n] for n in order), read, positions, must_cover=True, times=times)
