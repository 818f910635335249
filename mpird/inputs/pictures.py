"""A picture file as a raster: which of its planes are meant, and as what grey levels. y increases upwards."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from mpird.config.schema import Source
from mpird.errors import InputError
from mpird.inputs.images import Stack, open_image
from mpird.inputs.raster import Raster

_LUMA = np.array([299, 587, 114])
# ImageJ itself shows no more. A stack with more has had its slices called channels by the program that wrote it.
_MOST_CHANNELS = 7
_PLANES_LOOKED_AT = 5


def open_stack(source: Source, key: str) -> Stack:
    path = Path(source.file)
    with path.open("rb") as file:
        is_tiff = file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
    if is_tiff:
        from mpird.inputs.tiff import open_tiff

        return open_tiff(path, key, source.name)
    if source.name is not None:
        raise InputError(f"{key}.name: picks a series in a TIFF, and {path.name} is not one. Remove it.")
    return open_image(path, key)


def _grey(stack: Stack, colour: int | None) -> tuple[Callable[[np.ndarray], np.ndarray], tuple[str, ...]]:
    """What turns a plane's samples into one value, and a remark on it."""

    def visible(samples: np.ndarray) -> np.ndarray:
        if not stack.has_alpha:
            return samples
        return np.rint(samples[..., :-1] * (samples[..., -1:] / stack.white))

    remarks: tuple[str, ...] = ()
    if stack.is_colour and colour is None:
        counts = [count for _, count in stack.axes]
        places = np.unique(np.linspace(0, math.prod(counts) - 1, _PLANES_LOOKED_AT).astype(int))
        planes = (visible(stack.plane(*np.unravel_index(place, counts)))[..., :3] for place in places)
        # A picture in one colour alone keeps that channel's full range.
        if np.any([plane.any(axis=(0, 1)) for plane in planes], axis=0).sum() > 1:
            return lambda samples: visible(samples)[..., :3] @ _LUMA / 1000, ("the brightness of its colours",)
        return lambda samples: visible(samples)[..., :3].max(axis=-1), ("its only colour",)
    return lambda samples: visible(samples)[..., colour or 0], remarks


def _raster_of(stack: Stack, planes: np.ndarray, colour: int | None) -> Raster:
    """`planes` holds the flat number of each plane that is wanted, in the shape of the raster's leading axes."""
    counts, (grey, remarks) = [count for _, count in stack.axes], _grey(stack, colour)

    # Blocks are read in slabs, each of which needs part of a plane or two.
    @functools.lru_cache(maxsize=6)
    def plane(number: int) -> np.ndarray:
        return grey(stack.plane(*map(int, np.unravel_index(number, counts))))[::-1]

    def read(part: tuple[slice, ...]) -> np.ndarray:
        wanted = np.asarray(planes[part[:-2]])
        pieces = np.array([plane(int(number))[part[-2:]] for number in wanted.flat], float)
        return pieces.reshape(*wanted.shape, *pieces.shape[1:])

    return Raster((*planes.shape, *stack.shape), read, pixel_size=stack.pixel_size, remarks=remarks)


def _as_rows(raster: Raster) -> Raster:
    """A kymograph, whose first axis is time, from the top."""
    rows = raster.shape[0]

    def read(part: tuple[slice, ...]) -> np.ndarray:
        first, stop, _ = part[0].indices(rows)
        return raster.read((slice(rows - stop, rows - first), part[1]))[::-1]

    sizes = {axis: size for axis, size in (raster.pixel_size or {}).items() if axis == "x"}
    return replace(raster, read=read, pixel_size=sizes, remarks=(*raster.remarks, "rows are times, from the top"))


def picture_raster(stack: Stack, source: Source, key: str, shape: tuple[int, ...], frames: int | None) -> Raster:
    """Stored values, for a lattice of some shape. For a fit, `frames` counts its times, which are then the first axis.

    A fit that gives no times passes 0.
    """
    name, dimension, colour = Path(source.file).name, len(shape), None
    axes = [(kind, count) for kind, count in stack.axes if count > 1]
    planes = np.arange(math.prod(count for _, count in axes)).reshape([count for _, count in axes])
    kinds, found = [kind for kind, _ in axes], ", ".join(f"{count} along {kind}" for kind, count in axes)
    remarks, warnings = [f"the file has {found}"] if axes else [], []
    if source.channel is not None:
        channels = planes.shape[kinds.index("channel")] if "channel" in kinds else 3 if stack.is_colour else 1
        if source.channel > channels:
            raise InputError(f"{key}.channel: {name} has {channels} channel(s), counted from 1, not {source.channel}.")
        if "channel" in kinds:
            planes = np.asarray(planes.take(source.channel - 1, kinds.index("channel")))
            kinds.remove("channel")
        else:
            colour = source.channel - 1
    elif "channel" in kinds and not source.page:
        count = planes.shape[kinds.index("channel")]
        # tifffile calls any lone axis channels, unless it is told otherwise.
        is_misnamed = count > _MOST_CHANNELS or count == (frames or (shape[0] if dimension == 3 else 0))
        if len(kinds) > 1 or not is_misnamed:
            raise InputError(f"{key}.channel: is missing, and {name} has {count} channels. Choose one, from 1.")
        kinds, taken = ["page"], "times" if frames else "slices along z"
        warnings += [f"{key}: the {count} channels of {name} are taken as {taken}. If they are not, set `channel`."]
    if "time" in kinds:
        planes = np.moveaxis(planes, kinds.index("time"), 0)
    if source.page and len(kinds) > 1 and ("channel" in kinds or dimension < 3):
        # No one axis could leave a picture that fits, so it counts the file's planes.
        planes = planes.ravel()
    elif "time" in kinds and frames is None and not source.page:
        raise InputError(f"{key}.page: is missing, and {name} has {len(planes)} times. Choose one, from 1.")
    raster = _raster_of(stack, planes, colour)
    raster = replace(raster, remarks=(*remarks, *raster.remarks), warnings=tuple(warnings))
    if dimension == 1 and stack.shape[0] == 1:
        # A line scan: each plane is one row.
        return replace(
            raster,
            shape=(*planes.shape, stack.shape[1]),
            read=lambda part: raster.read((*part[:-1], slice(0, 1), part[-1]))[..., 0, :],
        )
    if dimension == 1 and not planes.ndim and (source.page or frames is not None):
        return _as_rows(raster)
    if source.page and not planes.ndim:
        return replace(raster, shape=(1, *raster.shape), read=lambda part: raster.read(part[1:])[None])
    return raster


def holds_labels(raster: Raster, stack: Stack) -> bool:
    """Whether a mask's picture is made of flat patches on zero, and not of shades with soft edges."""
    if stack.is_lossy or stack.white == 1:
        return False
    planes = raster.some_planes(_PLANES_LOOKED_AT)
    is_dark = (planes > 0) & (planes <= stack.white / 2)
    if not is_dark.any():
        return True
    if not (planes == 0).any() or planes.min() < 0:
        return False
    padded = np.pad(planes, ((0, 0), (1, 1), (1, 1)), "edge")
    around = (padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:])
    are_alike = sum(1 * (neighbour == planes) for neighbour in around)
    is_few = planes.max() <= stack.white / 2 and len(np.unique(planes)) <= 64
    # A soft edge along an axis is flat too, but only along it.
    return bool(is_few or np.mean(np.asarray(are_alike)[is_dark] >= 3) > 0.5)
