"""Sampled fields: their encodings, and laying them on a lattice."""

import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from mpird.errors import InputError
from mpird.studies.importing.spatial.elements import choice, label, number

FIELDS = "Sampled fields"
"""Their group in the model."""
_MOST_SAMPLES, _LONGEST_NUMBER = 1 << 25, 32
_SEPARATORS = str.maketrans(",;", "  ")
# zlib's window sizes for a stream with either kind of header, and for one with none.
_WINDOWS = (47, -15)


class Field(NamedTuple):
    values: np.ndarray
    """With axes (z, y, x). The first row is at the least y."""
    is_linear: bool
    """Whether it is interpolated. If not, each sample fills its box."""


def _numbers(text: str) -> np.ndarray | None:
    try:
        return np.array(text.translate(_SEPARATORS).split(), float)
    except ValueError:
        return None


def _inflated(element: Element, codes: np.ndarray, count: int) -> np.ndarray | None:
    """The specification deflates the samples' text. Some programs deflate one byte for each sample."""
    # Java writes bytes with a sign.
    are_bytes = np.all((codes == np.rint(codes)) & (codes >= -128) & (codes <= 255))
    for window in _WINDOWS if are_bytes else ():
        stream = zlib.decompressobj(window)
        try:
            raw = stream.decompress(codes.astype(int).astype(np.uint8).tobytes(), _LONGEST_NUMBER * count + 1024)
        except zlib.error:
            continue
        if stream.eof:
            values = _numbers(raw.rstrip(b"\0").decode("latin-1"))
            is_text = values is not None and len(values) == count
            return np.frombuffer(raw, np.uint8).astype(float) if len(raw) == count and not is_text else values
    raise InputError(f"{label(element)} is marked as deflated, but cannot be inflated. Export it again, uncompressed.")


def read_field(element: Element, dimension: int) -> Field:
    counts = [number(element, f"numSamples{axis}", None if axis == 1 else 1) for axis in (1, 2, 3)]
    # Some programs write 0 for an axis that the geometry lacks.
    shape = [int(count) or int(axis >= dimension) for axis, count in enumerate(counts)]
    if any(count % 1 for count in counts) or min(shape) < 1 or math.prod(shape[dimension:]) > 1:
        raise InputError(
            f"{label(element)} has {' × '.join(f'{count:g}' for count in counts)} samples, in a geometry with "
            f"{dimension} axis(es). Correct its numSamples."
        )
    if (count := math.prod(shape)) > _MOST_SAMPLES:
        raise InputError(f"{label(element)} has more than {_MOST_SAMPLES} samples. Export a coarser one.")
    values = _numbers(" ".join([element.text or "", *(part.tail or "" for part in element)]))
    if choice(element, "compression", ("uncompressed", "deflated")) == "deflated" and values is not None:
        values = _inflated(element, values, count)
    if values is None or not np.isfinite(values).all():
        raise InputError(f"{label(element)} holds something other than finite numbers. Export it again, uncompressed.")
    if len(values) != count:
        raise InputError(
            f"{label(element)} holds {len(values)} samples, where its numSamples call for {count}. Export it again."
        )
    is_linear = choice(element, "interpolationType", ("nearestNeighbor", "nearestneighbor", "linear")) == "linear"
    return Field(values.reshape(shape[:dimension][::-1]), is_linear)


def nearest(values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The same box at another resolution, with each cell taking the sample that its centre lies in."""
    picks = ((2 * np.arange(new) + 1) * old // (2 * new) for old, new in zip(values.shape, shape, strict=True))
    return values[np.ix_(*picks)]


def extended(values: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
    """With the nearest value inside at each sample outside. A smooth wall takes in parts of those samples' cells."""
    # Imported late, as SciPy would delay every import's start.
    from scipy.ndimage import distance_transform_edt

    if not is_inside.any():
        return values
    return values[tuple(distance_transform_edt(~is_inside, return_distances=False, return_indices=True))]
