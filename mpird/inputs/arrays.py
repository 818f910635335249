"""Arrays in .npy and HDF5 files, read a piece at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpird.errors import InputError, suggest
from mpird.inputs.hdf5 import open_to_read
from mpird.lattice.geometry import AXES

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nc")


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], np.ndarray]
    positions: dict[str, np.ndarray] = field(default_factory=dict)
    """Where the values lie along the last axes, in array order. Empty for a plain array, which covers the lattice."""
    must_cover: bool = False
    times: np.ndarray | None = None
    """Of each page, or of the whole, where the file says."""

    def page(self, number: int, key: str) -> "Grid":
        """One entry along the first axis, counting from 1."""
        if len(self.shape) < 2 or number > self.shape[0]:
            raise InputError(f"{key}.page: there is no page {number} in an array of shape {self.shape}.")
        return replace(
            self,
            shape=self.shape[1:],
            read=lambda part: self.read((slice(number - 1, number), *part))[0],
            positions=dict(list(self.positions.items())[1 - len(self.shape) :]),
            times=None,
        )


def _check_array(array: Any, path: Path, key: str) -> None:
    if array.dtype.kind not in "biuf" or not array.shape or 0 in array.shape:
        raise InputError(
            f"{key}: {path.name} holds {array.dtype} of shape {array.shape}, not an array of real numbers."
        )


def open_npy(path: Path, key: str) -> Grid:
    try:
        array = np.load(path, mmap_mode="r")
        _check_array(array, path, key)
    except (ValueError, EOFError, AttributeError):
        raise InputError(f"{key}: {path.name} is not a .npy array of numbers. Write it with numpy.save.") from None
    # Mapped anew for each piece, so that the pages do not stay in memory.
    return Grid(array.shape, lambda part: np.array(np.load(path, mmap_mode="r")[part], dtype=float))


def _dataset_name(file: Any, path: Path, key: str, name: str | None, default: str) -> str:
    items: list[tuple[str, Any]] = []
    file.visititems(lambda *item: items.append(item))
    arrays = [n for n, item in items if getattr(item, "shape", None) and n not in AXES and not item.is_scale]
    # A frame's only species is not just any array.
    name = name or (arrays[0] if len(arrays) == 1 and "format_version" not in file.attrs else default)
    if name.lstrip("/") not in arrays:
        raise InputError(f"{key}: {path.name} has no dataset '{name}'. Set `name`. {suggest(name, arrays)}")
    return name


def open_hdf5(path: Path, key: str, name: str | None, default: str) -> Grid:
    """Dimension scales named x, y and z place the values, and one named time or t dates the pages."""
    try:
        with open_to_read(path) as file:
            name = _dataset_name(file, path, key, name, default)
            dataset = file[name]
            _check_array(dataset, path, key)
            shape = dataset.shape
            scales = [
                (axis[0].name.rsplit("/")[-1].lower(), axis[0][:]) if len(axis) else ("", np.empty(0))
                for axis in dataset.dims
            ]
            stamp = file.get("time")
            times = (
                scales[0][1]
                if scales[0][0] in ("t", "time")
                else [stamp[()]]
                if getattr(stamp, "shape", 0) == ()
                else None
            )
    except OSError:
        raise InputError(f"{key}: {path.name} is not a readable HDF5 file.") from None
    placed = {axis: np.asarray(values, float) for axis, values in scales if axis in AXES}
    falling = [n for n, (axis, values) in enumerate(scales) if axis in AXES and values[0] > values[-1]]
    positions = {axis: values[::-1] if values[0] > values[-1] else values for axis, values in placed.items()}
    is_ordered = all(np.all(np.diff(values) > 0) for values in positions.values())
    if not is_ordered or list(placed) != [axis for axis, _ in scales[len(scales) - len(placed) :]]:
        raise InputError(f"{key}: the coordinates of '{name}' in {path.name} must be monotonic, and its last axes.")

    def read(part: tuple[slice, ...]) -> np.ndarray:
        bounds = [piece.indices(count)[:2] for piece, count in zip(part, shape, strict=True)]
        part = tuple(
            slice(shape[n] - b, shape[n] - a) if n in falling else slice(a, b) for n, (a, b) in enumerate(bounds)
        )
        with open_to_read(path) as file:
            return np.flip(np.asarray(file[name][part], dtype=float), tuple(falling))

    return Grid(shape, read, positions, bool(positions), None if times is None else np.asarray(times, float))
