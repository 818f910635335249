"""A picture of labels as shapes whose smoothed walls still meet.

A run smooths each picture's steps. If each label had its own picture, thin layers and corners would part from their
neighbours. So each wall is the edge of one shape: a label together with the labels that it encloses or leads to.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Layer(NamedTuple):
    label: int
    shape: set[int]
    """It fills the shape of these labels, but for the shapes of the `inner` ones."""
    inner: list[int]


def touching(labels: np.ndarray) -> set[tuple[int, int]]:
    """The pairs that share a face, in both orders."""
    pairs: set[tuple[int, int]] = set()
    for lines in (np.moveaxis(labels, axis, 0) for axis in range(labels.ndim)):
        differ = lines[1:] != lines[:-1]
        pairs |= set(zip(lines[1:][differ].tolist(), lines[:-1][differ].tolist(), strict=True))
    return pairs | {pair[::-1] for pair in pairs}


def _connected(group: set[int], pairs: set[tuple[int, int]]) -> Iterator[set[int]]:
    left = set(group)
    while left:
        part = {min(left)}
        while more := {other for one, other in pairs if one in part and other in left - part}:
            part |= more
        left -= part
        yield part


def layers(labels: np.ndarray) -> list[Layer]:
    """From the label in the picture's first corner inwards."""
    pairs = touching(labels)
    found, pending = [], [(int(labels.flat[0]), set(np.unique(labels).tolist()))]
    while pending:
        outer, shape = pending.pop()
        inner = {min(one for one in part if (outer, one) in pairs): part for part in _connected(shape - {outer}, pairs)}
        found.append(Layer(outer, shape, list(inner)))
        pending += inner.items()
    return found
