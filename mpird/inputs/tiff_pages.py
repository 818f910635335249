"""Reading part of one page of a TIFF file, from the strips or tiles that hold it.

`shape` is that of the page's values as their series sees them, and its axis number `y` counts the rows.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mpird.inputs.stored import read_plain
from mpird.lattice.geometry import Block


def _is_in_segments(layout: Any, shape: tuple[int, ...], y: int) -> bool:
    """Whether the series' rows and columns are the page's own, and each strip or tile lies in one plane."""
    planes, depth, *plane = layout.shaped
    is_alike = (math.prod(shape[:y]), *shape[y : y + 2], math.prod(shape[y + 2 :])) == (planes * depth, *plane)
    return is_alike and layout.tiledepth == 1


def _segment_shape(layout: Any) -> tuple[int, int]:
    if layout.is_tiled:
        return layout.tilelength, layout.tilewidth
    return min(layout.rowsperstrip or layout.imagelength, layout.imagelength), layout.imagewidth


def page_chunks(layout: Any, shape: tuple[int, ...], y: int) -> tuple[int, ...]:
    """The least that can be read of pages that are stored as this one is."""
    if layout.is_final:
        return (1,) * len(shape)
    return (*[1] * y, *_segment_shape(layout), *shape[y + 2 :]) if _is_in_segments(layout, shape, y) else shape


@contextlib.contextmanager
def _opened(handle: Any) -> Iterator[None]:
    """The other files of an OME set are closed between uses."""
    was_closed = handle.closed
    handle.open()
    try:
        yield
    finally:
        if was_closed:
            handle.close()


def _decoded(page: Any, plane: int, box: Block) -> np.ndarray:
    """Some rows and columns of one of the page's planes, with all their samples."""
    layout, handle, sides = page.keyframe, page.parent.filehandle, _segment_shape(page.keyframe)
    down, across = (-(-count // side) for count, side in zip(layout.shaped[2:4], sides, strict=True))
    values = np.full((*box.shape, layout.shaped[-1]), layout.nodata, layout.dtype)
    places = (range(part.start // side, -(-part.stop // side)) for part, side in zip(box.slices, sides, strict=True))
    for row, column in itertools.product(*places):
        number = (plane * down + row) * across + column
        # A sparse file leaves out the segments that are blank.
        if page.dataoffsets[number] and page.databytecounts[number]:
            handle.seek(page.dataoffsets[number])
            packed = handle.read(page.databytecounts[number])
            segment = layout.decode(packed, number, jpegtables=page.jpegtables, jpegheader=layout.jpegheader)[0][0]
            own = Block((row * sides[0], column * sides[1]), segment.shape[:2])
            values[own.overlap(box).within(box)] = segment[own.overlap(box).within(own)]
    return values


def read_page(page: Any, key: str, shape: tuple[int, ...], y: int, box: Block) -> np.ndarray:
    layout, handle = page.keyframe, page.parent.filehandle
    if layout.is_final:
        dtype = layout.dtype.newbyteorder(page.parent.byteorder)
        return read_plain(Path(handle.path), key, page.dataoffsets[0], shape, dtype, box)
    with _opened(handle):
        if not _is_in_segments(layout, shape, y):
            return page.asarray(maxworkers=1).reshape(shape)[box.slices]
        planes = np.arange(math.prod(shape[:y])).reshape(shape[:y])[box.slices[:y]]
        window = Block(box.start[y : y + 2], box.shape[y : y + 2])
        values = np.array([_decoded(page, int(plane), window) for plane in np.ravel(planes)])
    samples = (slice(None),) * (y + 2) + box.slices[y + 2 :]
    return values.reshape(*box.shape[: y + 2], *shape[y + 2 :])[samples]
