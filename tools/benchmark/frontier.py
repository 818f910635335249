"""Comparing solvers at equal error."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np


def timed(solve: Callable[[], object]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = solve()
    return time.perf_counter() - began, result


def frontier(points: list[tuple[float, float]]) -> np.ndarray:
    """The (seconds, error) pairs that no other beats in both."""
    best: list[tuple[float, float]] = []
    for seconds, error in sorted(point for point in points if point[1] < 1):
        if not best or error < best[-1][1]:
            best.append((seconds, error))
    return np.array(best)


def seconds_for(error: float, frontier: np.ndarray) -> float:
    """Interpolated on log scales, and NaN where that error was not reached."""
    seconds, errors = np.log(frontier[::-1]).T
    return float(np.exp(np.interp(np.log(error), errors, seconds, left=np.nan)))
