"""Arrays in .npy, HDF5 and netCDF files, read a piece at a time."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpird.errors import InputError, suggest
from mpird.inputs.hdf5 import open_to_read
from mpird.inputs.raster import Raster
from mpird.inputs.stored import StoredArray, read_plain, reversed_part
from mpird.lattice.geometry import AXES, Block

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nc", ".nc4")
# How netCDF marks a dimension that has no coordinates, and a float that was never written.
_BARE_DIMENSION, _NEVER_WRITTEN = b"This is a netCDF dimension but not", 9.969209968386869e36
# HDF5 reads a chunk whole if it is compressed, or small enough for its own cache.
_LARGEST_CACHED_CHUNK = 1 << 23


def _check_array(dtype: np.dtype, shape: tuple[int, ...], path: Path, key: str) -> None:
    if dtype.kind not in "biuf" or not shape or min(shape) < 1:
        raise InputError(f"{key}: {path.name} holds {dtype} of shape {shape}, not an array of real numbers.")


def open_npy(path: Path, key: str) -> Raster:
    """The file is not mapped, as a batch job may allow a rank far fewer addresses than it has bytes."""
    formats = np.lib.format
    try:
        with path.open("rb") as file:
            is_first_version = formats.read_magic(file) == (1, 0)
            read_header = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
            (shape, is_fortran, dtype), offset = read_header(file), file.tell()
    except (ValueError, EOFError):
        raise InputError(f"{key}: {path.name} is not a .npy array of numbers. Write it with numpy.save.") from None
    _check_array(dtype, shape, path, key)
    if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
        raise InputError(f"{key}: {path.name} is cut short. Copy it again, or write it with numpy.save.")
    # Fortran's order is that of the transposed array.
    way = -1 if is_fortran else 1
    stored = StoredArray(shape[::way], dtype, functools.partial(read_plain, path, key, offset, shape[::way], dtype))

    def read(part: tuple[slice, ...]) -> np.ndarray:
        values = stored.read(part[::way])
        return np.asarray(values if way == 1 else values.T, float)

    return Raster(shape, read, release=stored.release)


def _stored_dataset(dataset: Any, path: Path, key: str) -> StoredArray:
    """The file is not held open, as HDF5 would then let nothing else in this process write to it."""
    name, shape, dtype, offset = dataset.name, dataset.shape, dataset.dtype, dataset.id.get_offset()
    is_plain = offset is not None and dataset.id.get_storage_size() == dataset.nbytes
    if is_plain and dataset.id.get_type() == h5py.h5t.py_create(dtype, logical=True):
        # HDF5 would fetch 64 KiB for each row, however short.
        return StoredArray(shape, dtype, functools.partial(read_plain, path, key, offset, shape, dtype))

    def fetch(box: Block) -> np.ndarray:
        try:
            with open_to_read(path) as file:
                return file[name][box.slices]
        except OSError as error:
            raise InputError(
                f"{key}: cannot read the values in {path.name} ({error}). Copy it again, or save it with no "
                "compression or with gzip."
            ) from None

    chunks, is_compressed = dataset.chunks, dataset.id.get_create_plist().get_nfilters() > 0
    is_read_whole = chunks and (is_compressed or math.prod(chunks) * dtype.itemsize <= _LARGEST_CACHED_CHUNK)
    return StoredArray(shape, dtype, fetch, chunks if is_read_whole else None)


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
            _check_array(dataset.dtype, dataset.shape, path, key)
            shape, unpack, dimensions = dataset.shape, _unpacker(dataset), [*map(_dimension, dataset.dims)]
            stored = _stored_dataset(dataset, path, key)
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
        parts = (part[order.index(n)] for n in range(len(shape)))
        values = stored.read([reversed_part(own, shape[n]) if n in falling else own for n, own in enumerate(parts)])
        return np.flip(unpack(values), tuple(falling)).transpose(order)

    return Raster(tuple(shape[n] for n in order), read, positions, must_cover=True, times=times, release=stored.release)
