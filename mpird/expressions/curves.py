"""Functions of one variable that are given by a table: straight between its rows, and level past its ends."""

import functools
import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpird.expressions.graph import Node


@dataclass(frozen=True, eq=False, repr=False)
class Pieces:
    """The detail of a `pieces` node. Piece n ends at knot n, and is starts[n] + slopes[n] × (t − anchors[n])."""

    knots: np.ndarray
    starts: np.ndarray
    slopes: np.ndarray

    @functools.cached_property
    def anchors(self) -> np.ndarray:
        return np.append(self.knots[0], self.knots)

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
            within = self.starts[firsts[at] + 1 : stops[at] + 1]
            low[at], high[at] = min(low[at], within.min()), max(high[at], within.max())
        return low, high

    def slope(self) -> "Pieces":
        return Pieces(self.knots, self.slopes, 0 * self.slopes)

    def numbering(self) -> "Pieces":
        """The number of the piece, which changes at each knot."""
        return Pieces(self.knots, np.arange(len(self.starts), dtype=float), 0 * self.slopes)


@dataclass(frozen=True)
class Curve:
    times: np.ndarray
    values: np.ndarray

    def of(self, time: Node) -> Node:
        slopes = np.concatenate([[0], np.diff(self.values) / np.diff(self.times), [0]])
        # Rows along one straight line are no corners, and `adaptive` need not land on them.
        is_corner = np.abs(np.diff(slopes)) > 1e-12 * np.abs(slopes[1:])
        is_corner[[0, -1]] = True
        knots, values = self.times[is_corner], self.values[is_corner]
        slopes = np.concatenate([[0], np.diff(values) / np.diff(knots), [0]])
        return Node("pieces", time, detail=Pieces(knots, np.append(values[0], values), slopes))
