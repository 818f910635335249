"""Arrays in memory, and those in .npy, HDF5 and netCDF files, read a piece at a time."""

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
# And an integer. Bytes have no such mark, as all their values are in use.
_NEVER_WRITTEN_INTEGERS = {
    "i2": 1 - 2**15,
    "i4": 1 - 2**31,
    "i8": 2 - 2**63,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
}
# HDF5 reads a chunk whole if it is compressed, or small enough for its own cache.
_LARGEST_CACHED_CHUNK = 1 << 23


def _check_array(dtype: np.dtype, shape: tuple[int, ...], path: Path, key: str) -> None:
    if dtype.kind not in "biuf" or not shape or min(shape) < 1:
        raise InputError(f"{key}: {path.name} holds {dtype} of shape {shape}, not an array of real numbers.")


def open_array(array: np.ndarray) -> Raster:
    """A plain array, or the record that `placed` makes of one with coordinates."""
    names = array.dtype.names or ()
    values = array["values"] if names else array
    positions = {axis: np.array(array[axis]) if array[axis].size else None for axis in names if axis in AXES}
    times = np.array(array["t"]) if "t" in names else None
    return Raster(values.shape, lambda part: values[part].astype(float), positions, bool(names), times)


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
    is_record = not shape and "values" in (dtype.names or ())
    if not is_record:
        _check_array(dtype, shape, path, key)
    if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
        raise InputError(f"{key}: {path.name} is cut short. Copy it again, or write it with numpy.save.")
    if is_record:
        return open_array(np.load(path))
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


def _is_netcdf(dataset: Any) -> bool:
    """In plain HDF5, 65535 is a saturated pixel."""
    is_marked = "_NCProperties" in dataset.file.attrs or any(name.startswith("_Netcdf4") for name in dataset.attrs)
    return is_marked or Path(dataset.file.filename).suffix.lower() in (".nc", ".nc4")


def _unpacker(dataset: Any, key: str, has_gaps: bool = True) -> Callable[[np.ndarray], np.ndarray]:
    """By netCDF's conventions: gaps become NaN, and packed numbers their true values."""
    notes, dtype = dataset.attrs, dataset.dtype
    is_unsigned = dtype.kind == "i" and "true" in str(notes.get("_Unsigned", "")).lower()

    def numbers(name: str, count: int | None = None) -> np.ndarray:
        given = np.ravel(notes.get(name, []))
        try:
            if given.dtype.kind not in "biuf":
                given = np.array(" ".join(given.astype(bytes).astype(str)).replace(",", " ").split(), float)
            return given.reshape(count) if count and name in notes else given
        except (ValueError, TypeError):
            raise InputError(
                f"{key}: the attribute {name} of '{dataset.name.lstrip('/')}' in {Path(dataset.file.filename).name} is "
                f"not {'two numbers' if count == 2 else 'a number'}. Correct or remove it."
            ) from None

    def as_meant(values: np.ndarray) -> np.ndarray:
        """Stored values, or an attribute that they are to be compared with."""
        if is_unsigned and values.dtype.kind == "i":
            return np.where(values < 0, values.astype(f"u{dtype.itemsize}"), values.astype("u8"))
        with np.errstate(over="ignore"):
            return values.astype(dtype, copy=False) if dtype.kind == "f" else values

    scale, offset = (float([*numbers(name), usual][0]) for name, usual in (("scale_factor", 1), ("add_offset", 0)))
    gaps = [numbers("_FillValue"), numbers("missing_value"), np.array([_NEVER_WRITTEN] * (dtype.kind == "f"))]
    unwritten = _NEVER_WRITTEN_INTEGERS.get(dtype.str[1:])
    if unwritten and has_gaps and not is_unsigned and "_FillValue" not in notes and _is_netcdf(dataset):
        gaps.append(np.array([unwritten], dtype))
    marks, both = [mark for own in gaps for mark in as_meant(own)], numbers("valid_range", 2)
    ends = (both[:1], both[1:]) if len(both) else (numbers("valid_min", 1), numbers("valid_max", 1))
    limits = [(is_past, as_meant(end)) for is_past, end in zip((np.less, np.greater), ends, strict=True) if len(end)]

    def unpack(stored: np.ndarray) -> np.ndarray:
        packed = as_meant(stored)
        values = packed.astype(float) if (scale, offset) == (1, 0) else packed.astype(float) * scale + offset
        is_gap = np.zeros(stored.shape, bool)
        for mark in marks:
            is_gap |= packed == mark
        for is_past, (end,) in limits if has_gaps else ():
            # A limit should be packed too. Beside integers, one that is a float is taken to be a true value.
            if end.dtype.kind == "f" and dtype.kind != "f":
                is_gap |= is_past(values, end) & (np.abs(values - end) > abs(scale) / 2)
            else:
                is_gap |= is_past(packed, end)
        return np.where(is_gap, np.nan, values)

    return unpack


def _dimension(axis: Any, key: str) -> tuple[str, np.ndarray | None]:
    """Its name and its coordinates, as far as it has them."""
    if not len(axis):
        return axis.label.lower(), None
    scale = axis[0]
    is_bare = bytes(np.bytes_(scale.attrs.get("NAME", b""))).startswith(_BARE_DIMENSION)
    is_numeric = scale.dtype.kind in "iuf"
    return scale.name.rsplit("/")[-1].lower(), None if is_bare or not is_numeric else _unpacker(scale, key, False)(
        scale[:]
    )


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
            shape, unpack, dimensions = (
                dataset.shape,
                _unpacker(dataset, key),
                [_dimension(one, key) for one in dataset.dims],
            )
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
