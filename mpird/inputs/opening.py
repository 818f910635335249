"""Opening whatever file a config names: as values on a raster, or as a function of time."""

import bisect
import contextlib
import functools
import math
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mpird.config.arrays import ArrayFile, label_of, path_of
from mpird.config.schema import Source
from mpird.errors import InputError
from mpird.expressions.curves import Curve
from mpird.inputs import images, tables
from mpird.inputs.arrays import HDF5_SUFFIXES, open_array, open_hdf5, open_npy
from mpird.inputs.findings import Finding, Share, Tally, count, slabs_of
from mpird.inputs.hdf5 import open_to_read
from mpird.inputs.meshes import Mesh
from mpird.inputs.pictures import holds_labels, open_stack, picture_raster
from mpird.inputs.profiles import open_table
from mpird.inputs.raster import Raster

_OPTIONS = {
    "picture": {"range", "page", "channel", "position", "label", "name"},
    "table": {"name", "time", "columns", "sheet", "decimal", "page"},
    "run": {"name", "time"},
    "HDF5 file": {"name", "page", "label"},
    ".npy file": {"page", "label"},
    "array": {"page", "label"},
    "surface": set(),
}
# In a larger file, a label that is absent shows in `check`'s range of values.
_MOST_SEARCHED = 1 << 24
_remembered: ContextVar[dict[str, Raster | Curve] | None] = ContextVar("remembered", default=None)


@dataclass(frozen=True)
class Use:
    """What a file is opened for."""

    key: str
    default: str
    """The dataset or column, where the source names none."""
    shape: tuple[int, ...]
    """The lattice's, in array order."""
    species: tuple[str, ...] = ()
    time: float | None = None
    levels: tuple[float, ...] | None = None
    """The values of black and white."""
    is_region: bool = False
    frames: int | None = None
    """For a fit's data: how many times it lists, or 0."""


@contextlib.contextmanager
def remembering_files(known: dict[str, Raster | Curve] | None = None) -> Iterator[None]:
    """Within it, each file is parsed once, however many plans are made from it. `known` keeps them for a later use."""
    token = _remembered.set({} if known is None else known)
    try:
        yield
    finally:
        _remembered.reset(token)


def _frame_of_run(folder: Path, key: str, time: float | None) -> Path:
    frames = sorted((folder / "frames").glob("*.h5"))
    if not frames:
        raise InputError(f"{key}: {folder} is a folder with no frames. Name a file, or a run directory.")
    if time is None:
        return frames[-1]

    @functools.cache
    def time_of(frame: Path) -> float:
        with open_to_read(frame) as file:
            return float(file["time"][()])

    # Every rank does this, so it opens as few frames as it can.
    later = bisect.bisect_left(frames, time, key=time_of)
    nearest = min(frames[max(later - 1, 0) : later + 1], key=lambda frame: abs(time_of(frame) - time))
    if not np.isclose(time_of(nearest), time, rtol=1e-6, atol=0):
        raise InputError(f"{key}.time: the run has no frame at {time:g}. The nearest is at {time_of(nearest):.9g}.")
    return nearest


def kind_of(path: Path, key: str) -> str:
    if not path.exists():
        raise InputError(f"{key}: there is no file {path}. Paths are relative to the config.")
    suffix = path.suffix.lower()
    kinds = {"picture": images.SUFFIXES, "table": tables.SUFFIXES, "HDF5 file": HDF5_SUFFIXES, ".npy file": (".npy",)}
    kinds["surface"] = (".stl",)
    kind = "run" if path.is_dir() else next((kind for kind, suffixes in kinds.items() if suffix in suffixes), None)
    if kind is None:
        raise InputError(
            f"{key}: cannot read '{suffix}' files. Use .npy, .h5, .nc, .csv, .xlsx, .png, .tif, .stl or a run."
        )
    return kind


def _paged(raster: Raster, source: Source, key: str) -> Raster:
    return raster.page(source.page, key) if source.page else raster


def _labelled(raster: Raster, source: Source, key: str) -> Raster:
    if source.range is not None:
        raise InputError(f"{key}.range: has no meaning beside `label`, which gives 0 or 1. Remove it.")

    def scan(share: Share) -> Iterator[Tally]:
        for slab in slabs_of(raster.shape, raster.axes, share) if is_searched else ():
            values = raster.read(slab.slices)
            yield Tally(count(labelled=values == source.label), np.unique(values))

    def conclude(tally: Tally) -> int | None:
        if is_searched and not tally["labelled"]:
            some = ", ".join(f"{label:g}" for label in tally.distinct[:12]) + ", …" * (len(tally.distinct) > 12)
            raise InputError(f"{key}.label: {label_of(source.file)} has no label {source.label}. It has {some}.")
        return source.label

    is_searched, label = math.prod(raster.shape) <= _MOST_SEARCHED, Finding(scan, conclude)
    return raster.mapped(lambda values: 1.0 * (values == label()), f"1 where the label is {source.label}", label)


def _open_picture(source: Source, use: Use) -> Raster:
    stack = open_stack(source, use.key)
    raster = _paged(picture_raster(stack, source, use.key, use.shape, use.frames), source, use.key)
    if use.frames is not None and stack.interval and len(raster.shape) > len(use.shape):
        raster = replace(raster, times=stack.interval * np.arange(raster.shape[0]))
    if source.label is not None:
        return _labelled(raster, source, use.key)
    low, high = use.levels or (0.0, 1.0)
    remark = f"a stored 0 is {low:g}, and {stack.white:g} is {high:g}"

    def scaled(values: np.ndarray) -> np.ndarray:
        return low + (high - low) * (values / stack.white)

    if not use.is_region or use.levels is not None or stack.is_lossy or stack.white == 1:
        return raster.mapped(scaled, remark)
    is_labelled = holds_labels(raster, stack)
    return raster.mapped(
        lambda values: 1.0 * (values != 0) if is_labelled() else scaled(values),
        lambda: "1 where it is not 0" if is_labelled() else remark,
        is_labelled,
    )


def _open_surface(path: Path, use: Use) -> Raster:
    if len(use.shape) != 3:
        raise InputError(
            f"{use.key}: an STL surface needs a 3D lattice. Give lattice.shape three counts, or use a picture."
        )
    mesh = Mesh(path, use.key)
    box = {axis: np.array(ends) for axis, *ends in zip("zyx", mesh.low, mesh.high, strict=True)}
    remark = f"1 inside a closed surface of {len(mesh.triangles)} triangles"
    read = (np.arange(8.0).reshape(2, 2, 2) % 2).__getitem__
    return Raster((2, 2, 2), read, box, mesh=mesh, notes=(remark,), warnings=mesh.warnings)


def _open(source: Source, use: Use) -> Raster | Curve:
    file, key = source.file, use.key
    path, values = path_of(file), file.values if isinstance(file, ArrayFile) else None
    is_in_memory = isinstance(file, ArrayFile) and file.path is None
    kind = "array" if values is not None else "table" if is_in_memory else kind_of(path, key)
    for option in source.model_dump(exclude_none=True).keys() - _OPTIONS[kind] - {"file", "interpolation"}:
        raise InputError(f"{key}.{option}: has no meaning for this {kind}. Remove it.")
    if kind == "table":
        return open_table(source, key, use.default, use.time, use.species)
    if kind == "surface":
        return _open_surface(path, use)
    if kind == "picture":
        return _open_picture(source, use)
    if values is not None:
        raster = open_array(values)
    elif kind == ".npy file":
        raster = open_npy(path, key)
    else:
        raster = open_hdf5(_frame_of_run(path, key, use.time) if kind == "run" else path, key, source.name, use.default)
    raster = _paged(raster, source, key)
    if source.label is not None:
        return _labelled(raster, source, key)
    if not use.is_region:
        return raster
    # Labels are clipped, or the edge of a patch with a high one would move outwards, when it is interpolated.
    is_labelled = raster.holds_only(lambda values: values == np.rint(values), 3)
    return raster.mapped(
        lambda values: np.clip(values, 0, 1) if is_labelled() else values,
        lambda: "1 where it is 1 or more" * is_labelled(),
        is_labelled,
    )


def open_file(source: Source, use: Use) -> Raster | Curve:
    remembered, name = (
        _remembered.get(),
        repr((source, replace(use, shape=use.shape[:-2] + (0,) * len(use.shape[-2:])))),
    )
    if remembered is not None and name in remembered:
        return remembered[name]
    opened = _open(source, use)
    if source.interpolation == "smooth":
        if isinstance(opened, Curve):
            raise InputError(f"{use.key}.interpolation: a function of time is always linear. Remove the key.")
        opened = replace(opened, is_smooth=True)
    if remembered is not None:
        remembered[name] = opened
    return opened
