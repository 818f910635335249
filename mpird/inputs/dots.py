"""Dots on the part of a surface that lies in a box, by which to tell what is near it."""

from collections.abc import Iterator

import numpy as np

from mpird.inputs.groups import members

# Dots are moved to a grid so many times finer than their spacing, so that those of small triangles fall together.
_FINER = 6
REACH = 0.5**0.5 + 0.75**0.5 / _FINER
"""No point of the surface is further than so many spacings from a dot."""


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def _in_rows(triangles: np.ndarray, low: np.ndarray, high: np.ndarray) -> Iterator[np.ndarray]:
    """The middles of the unit squares that each triangle reaches, in rows along its longest side.

    So a sliver has one row. Only the squares beside the box are listed, however large the triangle is.
    """
    sides = np.linalg.norm(triangles - np.roll(triangles, -1, axis=1), axis=2)
    order = (sides.argmax(axis=1)[:, None] + np.arange(3)) % 3
    start, end, tip = np.take_along_axis(triangles, order[:, :, None], 1).transpose(1, 0, 2)
    along, length = unit_vectors(end - start), sides.max(axis=1)
    foot = ((tip - start) * along).sum(axis=1)
    rise = tip - start - foot[:, None] * along
    across, height = unit_vectors(rise), np.linalg.norm(rise, axis=1)

    def box_along(direction: np.ndarray) -> np.ndarray:
        middle, half = (((low + high) / 2 - start) * direction).sum(axis=1), np.abs(direction) @ (high - low) / 2
        return np.array([middle - half, middle + half])

    rows, columns, above = map(box_along, (across, along, np.cross(along, across)))
    stops = (np.floor(np.minimum(rows[1], height)) + 1) * ((above[0] <= 1) & (above[1] >= -1))
    for own, row in members(np.floor(np.maximum(rows[0], 0)), stops):
        # A row is longest at its lower side.
        share = row / np.maximum(height[own], 1)
        first = np.maximum(share * foot[own], columns[0, own])
        last = np.minimum(length[own] - share * (length - foot)[own], columns[1, own])
        lines = start[own] + np.minimum(row + 0.5, height[own])[:, None] * across[own]
        for line, column in members(np.floor(first), np.floor(last) + 1):
            yield lines[line] + np.minimum(column + 0.5, length[own[line]])[:, None] * along[own[line]]


def dots_on(triangles: np.ndarray, low: np.ndarray, high: np.ndarray, spacing: float) -> np.ndarray:
    """With axes (dot, axis). Which lie well within the box does not depend on the box."""
    low, high = low / spacing - 1, high / spacing + 1
    first = np.floor(_FINER * low).astype(int)
    shape, found = tuple(np.ceil(_FINER * high).astype(int) - first + 1), np.empty(0, int)
    for dots in _in_rows(triangles / spacing, low, high):
        places = np.rint(_FINER * dots[((dots >= low) & (dots <= high)).all(axis=1)]).astype(int) - first
        found = np.sort(np.concatenate([found, np.ravel_multi_index(tuple(places.T), shape)]))
        found = found[np.diff(found, prepend=-1) != 0]
    return (np.column_stack(np.unravel_index(found, shape)) + first) * (spacing / _FINER)
