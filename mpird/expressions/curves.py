"""Functions of one variable that are given by a table: straight between its rows, and level past its ends.

At a jump, the value is the later one.
"""

import functools
import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpird.expressions.graph import Node


@dataclass(frozen=True, eq=False, repr=False)
class Pieces:
    """The detail of a `pieces` node. Piece n ends at knot n, and is starts[n] + slopes[n] × (t − anchors[n])."""

    knots: np.ndarray
    starts: np.ndarray
    slopes: np.ndarray
    jumps: np.ndarray = field(default_factory=lambda: np.empty(0))
    """The knots at which the table's value jumps."""

    @functools.cached_property
    def anchors(self) -> np.ndarray:
        return np.append(self.knots[0], self.knots)

    @functools.cached_property
    def _ends(self) -> np.ndarray:
        """The value just before each knot."""
        reached = self.starts[:-1] + self.slopes[:-1] * np.diff(self.anchors)
        return np.where(np.isin(self.knots, self.jumps), reached, self.starts[1:])

    @functools.cached_property
    def _digest(self) -> str:
        return hashlib.sha256(np.concatenate([self.knots, self.starts, self.slopes]).tobytes()).hexdigest()

    def __repr__(self) -> str:
        """Graphs are told apart by this."""
        return f"Pieces({self._digest})"

    def __call__(self, time: Any) -> np.ndarray:
        piece = np.searchsorted(self.knots, time, "right")
        return self.starts[piece] + self.slopes[piece] * (np.clip(time, *self.knots[[0, -1]]) - self.anchors[piece])

    def bounds(self, early: Any, late: Any) -> tuple[np.ndarray, np.ndarray]:
        ends = self(early), self(late)
        low, high = np.array(np.minimum(*ends)), np.array(np.maximum(*ends))
        firsts, stops = np.broadcast_arrays(*(np.searchsorted(self.knots, time, "right") for time in (early, late)))
        for at in map(tuple, np.argwhere(stops > firsts)):
            within = np.append(self.starts[firsts[at] + 1 : stops[at] + 1], self._ends[firsts[at] : stops[at]])
            low[at], high[at] = min(low[at], within.min()), max(high[at], within.max())
        return low, high

    def slope(self) -> "Pieces":
        return Pieces(self.knots, self.slopes, 0 * self.slopes)

    def numbering(self) -> "Pieces":
        """The number of the piece, which changes at each knot."""
        return Pieces(self.knots, np.arange(len(self.starts), dtype=float), 0 * self.slopes)

    def jumps_passed(self) -> "Pieces":
        counts = np.arange(len(self.jumps) + 1.0)
        return Pieces(self.jumps, counts, 0 * counts)


@dataclass(frozen=True)
class Curve:
    times: np.ndarray
    """Rising. One that comes twice is a jump."""
    values: np.ndarray
    warnings: tuple[str, ...] = ()

    def of(self, time: Node) -> Node:
        times, firsts, counts = np.unique(self.times, return_index=True, return_counts=True)
        before, after = self.values[firsts], self.values[firsts + counts - 1]
        slopes = np.concatenate([[0], (before[1:] - after[:-1]) / np.diff(times), [0]])
        # Rows along one straight line are no corners, and `adaptive` need not land on them.
        is_corner = (np.abs(np.diff(slopes)) > 1e-12 * np.abs(slopes[1:])) | (before != after)
        is_corner[[0, -1]] = True
        knots, before, after = times[is_corner], before[is_corner], after[is_corner]
        slopes = np.concatenate([[0], (before[1:] - after[:-1]) / np.diff(knots), [0]])
        return Node("pieces", time, detail=Pieces(knots, np.append(before[0], after), slopes, knots[before != after]))
