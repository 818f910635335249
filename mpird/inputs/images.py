"""What a picture file holds, and reading those that are not TIFF."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mpird.errors import InputError
from mpird.inputs.stored import reversed_part

SUFFIXES = (".png", ".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm")
_EXIF_ORIENTATION = 274
_ROWS_REVERSED, _COLUMNS_REVERSED = (3, 4, 7, 8), (2, 3, 6, 7)


@dataclass(frozen=True)
class Stack:
    """Planes of stored values. No display table is applied to them."""

    axes: list[tuple[str, int]]
    """Those that number the planes: "time", "z", "channel", "position", or "page" where the file does not say."""
    shape: tuple[int, int]
    plane: Callable[[tuple[int, ...], slice, slice], np.ndarray]
    """Takes an index for each of `axes`, some rows from the top and some columns. Gives (rows, columns, samples)."""
    white: float
    is_colour: bool = False
    has_alpha: bool = False
    is_lossy: bool = False
    pixel_size: Mapping[str, float] = field(default_factory=dict)
    interval: float | None = None
    release: Callable[[], None] = lambda: None


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """By the orientation tag that TIFF and Exif share."""
    values = values.swapaxes(0, 1) if orientation > 4 else values
    return values[:: -1 if orientation in _ROWS_REVERSED else 1, :: -1 if orientation in _COLUMNS_REVERSED else 1]


def as_stored(rows: slice, columns: slice, shape: tuple[int, int], orientation: int) -> tuple[slice, slice]:
    """Where in the file's own rows and columns a part of an upright plane of this shape lies."""
    rows = reversed_part(rows, shape[0]) if orientation in _ROWS_REVERSED else rows
    columns = reversed_part(columns, shape[1]) if orientation in _COLUMNS_REVERSED else columns
    return (columns, rows) if orientation > 4 else (rows, columns)


def _samples(page: Any, path: Path, is_deep: bool) -> np.ndarray:
    if is_deep:
        import imagecodecs

        # Pillow would keep only 8 of the 16 bits.
        return np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
    # A PNG's palette is a display table. A GIF's or a BMP's is only a way to store colours.
    is_stored = page.mode.startswith(("I", "F")) or (page.mode == "P" and page.format == "PNG")
    if is_stored or (page.mode in ("1", "L") and "transparency" not in page.info):
        return np.asarray(page)[..., None]
    return np.asarray(page.convert("RGBA"))


def open_image(path: Path, key: str) -> Stack:
    from PIL import Image, ImageSequence

    try:
        with path.open("rb") as file, Image.open(file) as image:
            file.seek(24)
            is_deep = image.format == "PNG" and file.read(1) == b"\x10"
            orientation, is_lossy = image.getexif().get(_EXIF_ORIENTATION, 1), image.format in ("JPEG", "MPO")
            pages = [upright(_samples(page, path, is_deep), orientation) for page in ImageSequence.Iterator(image)]
    except (OSError, ValueError, SyntaxError, RuntimeError, Image.DecompressionBombError) as error:
        raise InputError(f"{key}: cannot read {path} as an image ({error}). Save it as PNG or TIFF.") from None
    samples = pages[0].shape[-1]
    white = 1.0 if pages[0].dtype.kind in "bf" else 255.0 if pages[0].dtype.itemsize == 1 else 65535.0
    return Stack(
        [("page", len(pages))],
        pages[0].shape[:2],
        lambda index, rows, columns: pages[index[0]][rows, columns],
        white,
        is_colour=samples > 2,
        has_alpha=samples in (2, 4),
        is_lossy=is_lossy,
    )
