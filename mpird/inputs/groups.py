"""Lists of lists as flat arrays, for work on many triangles at once."""

import itertools
from collections.abc import Iterator

import numpy as np

_MEMBERS_AT_ONCE = 1 << 14


def spread(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes, each member's group and its place in that."""
    groups = np.repeat(np.arange(len(counts)), counts)
    return groups, np.arange(len(groups)) - (np.cumsum(counts) - counts)[groups]


def members(firsts: np.ndarray, stops: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The whole numbers in some ranges, each after the number of its range. They come in batches, to bound memory."""
    counts = np.maximum(stops - firsts, 0).astype(int)
    ends = [0, *(np.flatnonzero(np.diff(np.cumsum(counts) // _MEMBERS_AT_ONCE)) + 1), len(counts)]
    for start, stop in itertools.pairwise(ends):
        groups, places = spread(counts[start:stop])
        yield groups + start, firsts[groups + start].astype(int) + places


def span_within(u: np.ndarray, v: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest v of each triangle's part in a strip of u. The corners have axes (corner, triangle)."""
    run, rise = np.roll(u, -1, axis=0) - u, np.roll(v, -1, axis=0) - v
    # Every corner of that part is an end of an edge, once the edges are cut back to the strip.
    enters = (np.minimum(u, u + run) <= high) & (np.maximum(u, u + run) >= low)
    slope = rise / np.where(run == 0, np.inf, run)
    one, other = (v + slope * (np.clip(end, low, high) - u) for end in (u, u + run))
    least, most = np.where(enters, np.minimum(one, other), np.inf), np.where(enters, np.maximum(one, other), -np.inf)
    return least.min(axis=0), most.max(axis=0)
