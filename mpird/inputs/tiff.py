"""TIFF files, by their series and axes, and a part of a plane at a time: plain, ImageJ's and OME."""

import contextlib
import logging
import math
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from mpird.config.schema import Source
from mpird.errors import InputError, suggest
from mpird.inputs.images import Stack, as_stored, upright
from mpird.inputs.stored import StoredArray, read_plain
from mpird.inputs.tiff_pages import page_chunks, read_page
from mpird.lattice.geometry import Block

_ORIENTATION = 274
_CENTIMETRE = 3
_UNCALIBRATED = ("", "pixel", "pixels", "inch")
# By tifffile's letters. Tiles of a mosaic, wells of a plate and angles of view are positions too.
_KINDS = {"T": "time", "Z": "z", "C": "channel", "S": "channel"} | dict.fromkeys("RMPJKA", "position")
# Wavelengths, lifetimes and exposures.
_LIKE_CHANNELS = "EHL"


@contextlib.contextmanager
def _reading(path: Path, key: str) -> Iterator[None]:
    """tifffile logs some kinds of damage and reads on, so a stack that is cut short would pass for a shorter one."""

    class Refuse(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.levelno >= logging.ERROR or "missing" in record.getMessage():
                raise ValueError(record.getMessage())

    logger, handler = logging.getLogger("tifffile"), Refuse()
    logger.addHandler(handler)
    try:
        yield
    except InputError:
        raise
    # Each codec has an error of its own.
    except Exception as error:
        raise InputError(f"{key}: {path.name} is damaged or cut short ({error}). Copy or export it again.") from None
    finally:
        logger.removeHandler(handler)


def _ome_pixels(file: tifffile.TiffFile) -> list[dict[str, str]]:
    """What it says of each series. In a set of files, all but one may hold only `BinaryOnly`, and say nothing."""
    described = ElementTree.fromstring(file.ome_metadata or "").findall(".//{*}Pixels") if file.is_ome else []
    return [pixels.attrib for pixels in described]


def _check_position(source: Source, count: int, key: str) -> None:
    name, position = Path(source.file).name, source.position
    if position is None and count > 1:
        raise InputError(f"{key}.position: is missing, and {name} has {count} stage positions. Choose one, from 1.")
    if (position or 1) > count:
        raise InputError(f"{key}.position: {name} has {count} stage position(s), counted from 1, not {position}.")


def _chosen_series(file: tifffile.TiffFile, key: str, source: Source, is_ome: bool) -> tuple[list[Any], Source]:
    """One series, or several alike that are really the pages of one stack; and the choices that remain."""
    found, name = [one for one in file.series if not one.keyframe.is_reduced] or file.series, source.name
    if name is None and (len(found) == 1 or (not is_ome and len({(one.shape, one.dtype) for one in found}) == 1)):
        return found, source
    if name is None and source.position:
        # OME keeps each position as a series.
        _check_position(source, len(found), key)
        return [found[source.position - 1]], source.model_copy(update={"position": None})
    names = [one.name or str(number) for number, one in enumerate(found, 1)]
    if name is None or names.count(name) != 1:
        raise InputError(
            f"{key}.name: the file holds {len(found)} series, so name one, or give its number as `position`. "
            f"{'Several have that name.' if name in names else suggest(name or '', names)}"
        )
    return [found[names.index(name)]], source


def _kinds(axes: str, shape: tuple[int, ...], others: list[int]) -> dict[int, str]:
    """What each of the other axes counts. Only an axis that has nothing to be mixed up with may pass for pages."""
    kinds, long = {n: _KINDS.get(axes[n], "page") for n in others}, [n for n in others if shape[n] > 1]
    for n in (n for n in long if axes[n] in _LIKE_CHANNELS and len(long) > 1):
        kinds[n] = "position" if "channel" in map(kinds.get, long) else "channel"
    return kinds


def _chosen_position(kinds: dict[int, str], shape: tuple[int, ...], source: Source, key: str) -> dict[int, int]:
    """The index along each axis of positions."""
    own = [n for n, kind in kinds.items() if kind == "position"]
    count = math.prod(shape[n] for n in own)
    if source.page and not source.position and count == math.prod(shape[n] for n in kinds):
        # The file has nothing else for `page` to count.
        return {}
    _check_position(source, count, key)
    return dict(zip(own, map(int, np.unravel_index((source.position or 1) - 1, [shape[n] for n in own])), strict=True))


def _ome_scales(pixels: dict[str, str]) -> tuple[dict[str, float], float | None]:
    sizes = {axis: float(pixels.get(f"PhysicalSize{axis.upper()}", 0)) for axis in "xyz"}
    return {axis: size for axis, size in sizes.items() if size > 0}, float(pixels.get("TimeIncrement", 0)) or None


def _scales(
    file: tifffile.TiffFile, series: Any, described: list[dict[str, str]]
) -> tuple[dict[str, float], float | None]:
    """The pixel size and the frame interval, in the file's own units. Dots to the inch are for printers."""
    if described:
        return _ome_scales(described[file.series.index(series)])
    notes, page, sizes = file.imagej_metadata or {}, series.keyframe, {}
    if str(notes.get("unit", "")).lower() not in _UNCALIBRATED or page.resolutionunit == _CENTIMETRE:
        sizes = {axis: 1 / dots for axis, dots in zip("xy", page.resolution, strict=True) if dots > 0}
        sizes |= {"z": abs(notes["spacing"])} if notes.get("spacing") else {}
    return sizes, notes.get("finterval") or None


def _white(page: Any, dtype: np.dtype) -> float:
    if dtype.kind in "bf":
        return 1.0
    bits = np.max(page.bitspersample)
    return 65535.0 if bits > 8 else 255.0 if page.photometric == tifffile.PHOTOMETRIC.PALETTE else 2.0**bits - 1


def _stored_series(file: tifffile.TiffFile, parts: list[Any], shape: tuple[int, ...], y: int, key: str) -> StoredArray:
    """With an axis for the parts, and then those of `shape`, of which number `y` counts the rows."""
    path, page, offsets = Path(file.filehandle.path), parts[0].keyframe, [one.dataoffset for one in parts]
    dtype = np.dtype(parts[0].dtype)
    # Each page of the file holds the axes from this one on.
    split = max(n for n in range(y + 1) if math.prod(shape[n:]) >= page.size)

    def fetch_part(part: int, box: Block) -> np.ndarray:
        if offsets[part] is not None:
            # ImageJ's large stacks have only their first page listed.
            return read_plain(path, key, offsets[part], shape, dtype.newbyteorder(file.byteorder), box)
        values, within = np.empty(box.shape, dtype), Block(box.start[split:], box.shape[split:])
        for index in np.ndindex(box.shape[:split]):
            number = int(np.ravel_multi_index(np.add(index, box.start[:split]), shape[:split])) if split else 0
            values[index] = read_page(parts[part][number], key, shape[split:], y - split, within)
        return values

    def fetch(box: Block) -> np.ndarray:
        with _reading(path, key):
            numbers = range(box.start[0], box.slices[0].stop)
            return np.array([fetch_part(part, Block(box.start[1:], box.shape[1:])) for part in numbers], dtype)

    chunks = None if None not in offsets else (1, *[1] * split, *page_chunks(page, shape[split:], y - split))
    return StoredArray((len(parts), *shape), dtype, fetch, chunks)


def open_tiff(source: Source, key: str) -> Stack:
    path = Path(source.file)
    with _reading(path, key):
        file = tifffile.TiffFile(path)
        described = _ome_pixels(file)
        parts, source = _chosen_series(file, key, source, bool(described))
        series, page = parts[0], parts[0].keyframe
        sizes, interval = _scales(file, series, described)
        dtype, offsets = np.dtype(series.dtype), [one.dataoffset for one in parts]
        if any(at is not None and at + series.nbytes > path.stat().st_size for at in offsets):
            raise ValueError("it ends before its last plane")
    kind = page.photometric.name if hasattr(page.photometric, "name") else str(page.photometric)
    is_colour = kind == "RGB" or (kind == "YCBCR" and page.compression in (6, 7))
    if dtype.kind not in "biuf" or not (is_colour or kind in ("MINISBLACK", "MINISWHITE", "PALETTE", "MASK")):
        raise InputError(f"{key}: {path.name} holds {kind} pixels of type {dtype}. Save it as grey levels or RGB.")
    axes, shape = series.axes, series.shape
    if "Y" not in axes:
        axes, shape = axes.replace("X", "YX"), (*shape[: axes.index("X")], 1, *shape[axes.index("X") :])
    stored = _stored_series(file, parts, shape, axes.index("Y"), key)
    # Without an alpha or a colour to say what they are, a pixel's samples are channels.
    samples = axes.find("S") if is_colour or page.extrasamples[:1] in ((1,), (2,)) else -1
    others = [n for n, axis in enumerate(axes) if axis not in "YX" and n != samples]
    kinds = _kinds(axes, shape, others)
    fixed = _chosen_position(kinds, shape, source, key)
    free = [n for n in others if n not in fixed]
    orientation = int(page.tags.valueof(_ORIENTATION, 1))
    height, width = (shape[axes.index(axis)] for axis in ("XY" if orientation > 4 else "YX"))

    def plane(index: tuple[int, ...], rows: slice, columns: slice) -> np.ndarray:
        part, *places = (slice(number, number + 1) for number in index)
        where = dict(zip(free, places, strict=True)) | {n: slice(at, at + 1) for n, at in fixed.items()}
        where[axes.index("Y")], where[axes.index("X")] = as_stored(rows, columns, (height, width), orientation)
        values = stored.read([part, *(where.get(n, slice(None)) for n in range(len(axes)))])[0].squeeze(tuple(others))
        if samples < 0:
            values = values[..., None]
        elif samples < axes.index("Y"):
            values = np.moveaxis(values, 0, -1)
        return upright(values, orientation)

    weakref.finalize(plane, file.close)
    return Stack(
        [("page", len(parts)), *((kinds[n], shape[n]) for n in free)],
        (height, width),
        plane,
        _white(page, dtype),
        is_colour=is_colour,
        has_alpha=samples >= 0 and page.extrasamples[:1] == (2,),
        is_lossy=page.compression in (6, 7),
        pixel_size=sizes,
        interval=interval,
        release=stored.release,
    )
