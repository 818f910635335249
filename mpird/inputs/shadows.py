"""Where rays along one axis pass through some triangles. The other two axes are called u and v."""

import math
from collections.abc import Iterator

import numpy as np

from mpird.inputs.groups import members, span_within, spread

# Rounding cannot move a point by this share of the coordinates' size.
_SLACK = 1e-12


class Shadow:
    """The triangles as seen along an axis. Every ray is moved `aside`, so that none meets the edge between two.

    `shells` and `ways` are the triangles' `numbers` and `ways` in `Shells`. `signs` has −1 for each shell of a cavity.
    """

    def __init__(
        self,
        triangles: np.ndarray,
        axis: int,
        aside: np.ndarray,
        shells: np.ndarray,
        ways: np.ndarray,
        signs: np.ndarray,
    ) -> None:
        self._shells, self._ways, self._signs = shells, ways, signs
        self._corners, self._depths, self._aside = np.delete(triangles, axis, 2), triangles[:, :, axis], aside
        slack = self._slack = _SLACK * float(np.abs(self._corners).max(initial=0))
        self._low, self._high = self._corners.min(axis=1).T - slack, self._corners.max(axis=1).T + slack
        self._rays, self._table = np.empty(0, complex), np.empty((0, 0))
        """The rays that have been followed, in order, and their crossings. Cells share their edges' rays."""
        self._last: tuple[np.ndarray, np.ndarray] = np.empty(0), np.empty(0)

    def crossings(self, rays: np.ndarray) -> np.ndarray:
        """For each ray, a row of the depths at which it enters or leaves the solid, filled up with infinity."""
        # A search along lines asks for the same again and again.
        if not np.array_equal(rays, self._last[0]):
            distinct, which = np.unique(rays[0] + 1j * rays[1], return_inverse=True)
            if len(new := np.setdiff1d(distinct, self._rays, assume_unique=True)):
                tables, known = (self._table, self._followed(new)), np.concatenate([self._rays, new])
                width, order = max(table.shape[1] for table in tables), np.argsort(known)
                filled = [np.pad(one, ((0, 0), (0, width - one.shape[1])), constant_values=np.inf) for one in tables]
                self._rays, self._table = known[order], np.concatenate(filled)[order]
            self._last = rays, self._table[np.searchsorted(self._rays, distinct)[which]]
        return self._last[1]

    def _candidates(self, u: np.ndarray, v: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Triangles, with rays that may pass through them. The rays are in the order of u.

        They are sorted into strips, and a triangle is given only those beside its own part of each strip. A long
        sliver's bounding box would hold far more.
        """
        firsts = np.flatnonzero(np.diff(u, prepend=-np.inf))
        firsts = firsts[np.unique(firsts // math.isqrt(len(u) // 4 + 1), return_index=True)[1]]
        stops, slack = np.append(firsts[1:], len(u)), self._slack
        lows, highs, keys = u[firsts], u[stops - 1], spread(stops - firsts)[0] + 1j * v
        order = np.argsort(keys)
        keys, near = keys[order], np.flatnonzero((self._low[1] <= v.max()) & (self._high[1] >= v.min()))
        reached = np.searchsorted(highs, self._low[0, near]), np.searchsorted(lows, self._high[0, near], "right")
        for which, strips in members(*reached):
            own_u, own_v = self._corners[near[which]].T.copy()
            ends = np.nan_to_num(span_within(own_u, own_v, lows[strips] - slack, highs[strips] + slack))
            ends = np.searchsorted(keys, strips + 1j * (ends + np.array([[-slack], [slack]])))
            for pairs, places in members(*ends):
                yield near[which[pairs]], order[places]

    def _followed(self, new: np.ndarray) -> np.ndarray:
        rays, found = np.column_stack([new.real, new.imag]) + self._aside, []
        for triangle, ray in self._candidates(*rays.T):
            one = self._corners[triangle] - rays[ray, None]
            other = np.roll(one, -1, axis=1)
            areas = one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]
            hits = (areas > 0).all(axis=1) | (areas < 0).all(axis=1)
            weighted = np.roll(areas[hits], -1, axis=1) * self._depths[triangle[hits]]
            depths, ways = weighted.sum(axis=1) / areas[hits].sum(axis=1), self._ways[triangle[hits]]
            found.append((ray[hits], depths, self._shells[triangle[hits]], np.where(areas[hits, 0] > 0, ways, -ways)))
        ray, depths = self._outermost(*map(np.concatenate, zip(*found, strict=True)))
        counts = np.bincount(ray, minlength=len(rays))
        table = np.full((len(rays), counts.max(initial=0)), np.inf)
        table[spread(counts)] = depths
        return table

    def _outermost(
        self, ray: np.ndarray, depths: np.ndarray, shells: np.ndarray, ways: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The crossings that are not buried in another body, in the order of their rays."""
        order = np.lexsort((depths, shells, ray))
        ray, depths, shells, ways = ray[order], depths[order], shells[order], ways[order]
        lines = ray * len(self._signs) + shells
        # A shell that has no two sides is entered and left by turns.
        ways = np.where(ways == 0, 2 * (_running_sums(np.ones_like(ray), lines) % 2) - 1, ways)
        windings = _running_sums(ways, lines)
        entries = (1 * (windings != 0) - (windings != ways)) * self._signs[shells]
        order = np.lexsort((-entries, depths, ray))
        ray, depths, entries = ray[order], depths[order], entries[order]
        bodies = _running_sums(entries, ray)
        is_wall = (bodies > 0) != (bodies - entries > 0)
        return ray[is_wall], depths[is_wall]


def _running_sums(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """They start afresh in each of the sorted groups."""
    sums = np.cumsum(values)
    return sums - (sums - values)[np.searchsorted(groups, groups)]
