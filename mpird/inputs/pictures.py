"""A picture file as a raster: which of its planes are meant, and as what grey levels. y increases upwards."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mpird.config.schema import Source
from mpird.errors import InputError
from mpird.inputs.findings import MOST_DISTINCT, Finding, Share, Tally, count, slabs_of
from mpird.inputs.images import Stack, open_image
from mpird.inputs.raster import Raster
from mpird.inputs.stored import reversed_part
from mpird.lattice.geometry import Block

_LUMA = (299, 587, 114)
# ImageJ itself shows no more. A stack with more has had its slices called channels by the program that wrote it.
_MOST_CHANNELS = 7
_PLANES_LOOKED_AT = 5


def open_stack(source: Source, key: str) -> Stack:
    path = Path(source.file)
    with path.open("rb") as file:
        is_tiff = file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
    if is_tiff:
        from mpird.inputs.tiff import open_tiff

        return open_tiff(source, key)
    if source.name is not None:
        raise InputError(f"{key}.name: picks a series in a TIFF, and {path.name} is not one. Remove it.")
    if source.position is not None:
        raise InputError(f"{key}.position: picks a stage position in a TIFF, and {path.name} is not one. Remove it.")
    return open_image(path, key)


def _visible(stack: Stack, number: int, rows: slice, columns: slice) -> np.ndarray:
    """The samples in part of a plane, by its flat number, with rows from the bottom. What is transparent is black."""
    index = tuple(map(int, np.unravel_index(number, [planes for _, planes in stack.axes])))
    samples = stack.plane(index, reversed_part(rows, stack.shape[0]), columns)[::-1]
    return np.rint(samples[..., :-1] * (samples[..., -1:] / stack.white)) if stack.has_alpha else samples


def _has_several_colours(stack: Stack) -> Finding[bool]:
    last = math.prod(planes for _, planes in stack.axes) - 1

    def scan(share: Share) -> Iterator[Tally]:
        for number in np.unique(np.linspace(0, last, _PLANES_LOOKED_AT).astype(int)):
            for slab in slabs_of(stack.shape, ("y", "x"), share):
                samples = _visible(stack, number, *slab.slices)
                yield Tally(count(red=samples[..., 0], green=samples[..., 1], blue=samples[..., 2]))

    return Finding(scan, lambda tally: sum(map(bool, tally.counts.values())) > 1)


def _raster_of(stack: Stack, planes: np.ndarray, colour: int | None) -> Raster:
    """`planes` holds the flat number of each plane that is wanted, in the shape of the raster's leading axes."""
    is_mixed = _has_several_colours(stack) if stack.is_colour and colour is None else None

    def grey(samples: np.ndarray) -> np.ndarray:
        if is_mixed is None:
            return samples[..., colour or 0]
        if is_mixed():
            # The rounding of a matrix product could depend on the part that is read.
            red, green, blue = (weight * samples[..., n].astype(float) for n, weight in enumerate(_LUMA))
            return (red + green + blue) / 1000
        # A picture in one colour alone keeps that channel's full range.
        return samples[..., :3].max(axis=-1)

    def read(part: tuple[slice, ...]) -> np.ndarray:
        wanted = np.asarray(planes[part[:-2]])
        pieces = np.array([grey(_visible(stack, number, *part[-2:])) for number in wanted.flat], float)
        return pieces.reshape(*wanted.shape, *pieces.shape[1:])

    raster = Raster((*planes.shape, *stack.shape), read, pixel_size=stack.pixel_size, release=stack.release)
    if is_mixed is None:
        return raster
    notes = (lambda: "the brightness of its colours" if is_mixed() else "its only colour",)
    return replace(raster, notes=notes, findings=(is_mixed,))


def _as_rows(raster: Raster) -> Raster:
    """A kymograph, whose first axis is time, from the top."""

    def read(part: tuple[slice, ...]) -> np.ndarray:
        return raster.read((reversed_part(part[0], raster.shape[0]), part[1]))[::-1]

    sizes = {axis: size for axis, size in (raster.pixel_size or {}).items() if axis == "x"}
    return replace(raster, read=read, pixel_size=sizes, notes=(*raster.notes, "rows are times, from the top"))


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
        if "channel" in kinds:
            warnings += [f"{key}.page: counts the planes of all channels in {name}, which has {found}. Set `channel`."]
    elif "time" in kinds and frames is None and not source.page:
        raise InputError(f"{key}.page: is missing, and {name} has {len(planes)} times. Choose one, from 1.")
    raster = _raster_of(stack, planes, colour)
    raster = replace(raster, notes=(*remarks, *raster.notes), warnings=tuple(warnings))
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


def _patches_in(raster: Raster, slab: Block, white: float) -> Tally:
    """A pixel is flat if it is like three of its neighbours. A soft edge along an axis makes it like two."""
    rim = [int(axis >= len(raster.shape) - 2) for axis in range(len(raster.shape))]
    wanted = Block(tuple(np.subtract(slab.start, rim).tolist()), tuple((slab.shape + 2 * np.array(rim)).tolist()))
    present = wanted.overlap(Block((0,) * len(rim), raster.shape))
    beyond = [(part.start, side - part.stop) for part, side in zip(present.within(wanted), wanted.shape, strict=True)]
    padded = np.pad(raster.read(present.slices), beyond, "edge")
    padded = padded.reshape(padded.shape[-2:]) if padded.ndim > 1 else np.tile(padded, (3, 1))
    pixels, around = padded[1:-1, 1:-1], (padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:])
    is_dark, are_alike = (pixels > 0) & (pixels <= white / 2), sum(1 * (other == pixels) for other in around)
    return Tally(count(dark=is_dark, flat=is_dark & (are_alike >= 3), bright=pixels > white / 2), np.unique(pixels))


def holds_labels(raster: Raster, stack: Stack) -> Finding[bool]:
    """Whether a mask's picture is made of flat patches on zero, and not of shades with soft edges."""

    def conclude(tally: Tally) -> bool:
        is_few = not tally["bright"] and len(tally.distinct) <= MOST_DISTINCT
        return not tally["dark"] or bool(tally.distinct[0] == 0 and (is_few or 2 * tally["flat"] > tally["dark"]))

    return Finding(
        lambda share: (_patches_in(raster, slab, stack.white) for slab in raster.some_planes(_PLANES_LOOKED_AT, share)),
        conclude,
    )
