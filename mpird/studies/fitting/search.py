"""Bounded least squares from one start, with a journal from which an interrupted search replays exactly.

scipy's method needs only |r|, Jᵀr and JᵀJ, which the triangle of a QR factorisation of [r J] keeps.
So it is handed that small triangle, and the journal stays small however many data there are.
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpird.storage import files
from mpird.studies.fitting.unknowns import Unknowns

# Residuals at each of some points, or for a trial that failed, why. The second argument is their anchor: a point near
# them all, about which the residuals are smooth.
Evaluate = Callable[[list[np.ndarray], np.ndarray], list[np.ndarray | str]]
_STEP = 1e-6
# The anchor stays while no value has moved by more than this share.
_NEAR = 1e-3


class StoppedError(Exception):
    """A signal came, or time ran out."""


@dataclass(frozen=True)
class Outcome:
    point: np.ndarray
    norm: float
    """Of the residuals; infinite if the start itself failed."""
    converged: bool
    trials: int
    rejected: int
    failure: str = ""


def jacobian(
    point: np.ndarray, residuals: np.ndarray, unknowns: Unknowns, evaluate: Evaluate, anchor: np.ndarray
) -> np.ndarray:
    """By one-sided differences, stepping the other way at a bound or after a failure."""
    slopes = unknowns.slopes(point)
    # Relative to the value too, which may be far smaller than its range.
    sizes = _STEP * np.clip(
        np.abs(unknowns.natural(point)) / slopes, 1e-2 * np.minimum(1, unknowns.typical / slopes), 1
    )
    steps = np.where(point + sizes <= unknowns.bounds[1], sizes, -sizes)
    moves = np.diag(steps)
    columns = []
    for move, step, moved in zip(moves, steps, evaluate(list(point + moves), anchor), strict=True):
        if isinstance(moved, str):
            moved, step = evaluate([point - move], anchor)[0], -step
        columns.append(np.zeros_like(residuals) if isinstance(moved, str) else (moved - residuals) / step)
    return np.column_stack(columns)


class Search:
    def __init__(self, unknowns: Unknowns, evaluate: Evaluate, journal: Path, say: Callable[[str], None]) -> None:
        self._unknowns, self._evaluate, self._path, self._say = unknowns, evaluate, journal, say
        self._journal: dict[str, Any] = json.loads(journal.read_text()) if journal.exists() else {}
        self._last: tuple[bytes, np.ndarray | str] = (b"", "")
        self._failures: list[str] = []
        self._anchor = np.empty(0)

    def _recalled(self, kind: str, point: np.ndarray, compute: Callable[[], Any]) -> Any:
        key = f"{kind} {point.tolist()}"
        if key not in self._journal:
            self._journal[key] = compute()
            files.write_text(self._path, json.dumps(self._journal))
        return self._journal[key]

    def _residuals(self, point: np.ndarray) -> np.ndarray | str:
        if self._last[0] != point.tobytes():
            self._last = (point.tobytes(), self._evaluate([point], self._anchor)[0])
        return self._last[1]

    def _norm(self, point: np.ndarray) -> float:
        values, anchored = self._unknowns.natural(point), self._unknowns.natural(self._anchor)
        if np.any(np.abs(values - anchored) > _NEAR * np.abs(anchored)):
            self._anchor = point

        def compute() -> float | str:
            residuals = self._residuals(point)
            return residuals if isinstance(residuals, str) else math.sqrt(math.fsum(residuals**2))

        norm = self._recalled("norm", point, compute)
        if isinstance(norm, str):
            self._failures.append(norm)
            return math.inf
        return norm

    def _triangle(self, point: np.ndarray) -> np.ndarray:
        def compute() -> list[list[float]]:
            residuals = self._residuals(point)
            assert not isinstance(residuals, str)
            values = ", ".join(f"{name} = {value:.6g}" for name, value in self._unknowns.named(point).items())
            self._say(f"sum of squares {self._norm(point) ** 2:.6g} at {values}")
            both = np.column_stack(
                [residuals, jacobian(point, residuals, self._unknowns, self._evaluate, self._anchor)]
            )
            triangle = np.asarray(np.linalg.qr(both, mode="r"))
            return (triangle[:, 1:] * math.copysign(1, triangle[0, 0])).tolist()

        return np.array(self._recalled("triangle", point, compute))

    def run(self, start: np.ndarray) -> Outcome:
        from scipy.optimize import least_squares

        low, high = self._unknowns.bounds
        # scipy cannot start on a bound.
        start = start + 1e-8 * (high - low) * ((start <= low) * 1 - (start >= high))
        self._anchor = start
        scale = self._norm(start)
        if scale == 0 or math.isinf(scale):
            return Outcome(start, scale, scale == 0, 1, len(self._failures), "".join(self._failures))
        # Moves from the start, in units of its misfit, make the tolerances and the first step free of units.
        result = least_squares(
            lambda move: np.pad([self._norm(start + move) / scale], (0, len(start))),
            np.zeros(len(start)),
            lambda move: self._triangle(start + move) / scale,
            bounds=(low - start, high - start),
            ftol=1e-10,
            xtol=1e-8,
            gtol=1e-14,
            max_nfev=100 + 50 * len(start),
        )
        return Outcome(
            start + result.x, float(result.fun[0] * scale), result.status > 0, result.nfev, len(self._failures)
        )
