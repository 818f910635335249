"""The coefficients of the Runge-Kutta-Chebyshev method of order 2 (Sommeijer, Shampine and Verwer, 1998).

With s stages it is stable for decay rates up to about 0.65 s²/h, so the cost of a step grows only as √h.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

_DAMPING = 2 / 13
_REACH = 0.653
_TERMS = 12


def stages_for(stiffness: float) -> int:
    """Enough to be stable for a step times the fastest rate. Counts are rounded up a little, so that they recur."""
    fewest = max(2, math.ceil(math.sqrt(1 + min(stiffness, 1e30) / _REACH)))
    unit = 1 << max(0, fewest.bit_length() - 6)
    return -(-fewest // unit) * unit


def reach_of(stages: int) -> float:
    return _REACH * (stages * stages - 1)


class Coefficients(NamedTuple):
    """Entry j is for the stage that starts from Y_j, and gives

    Y_(j+1) = Y_0 + current (Y_j − Y_0) + previous (Y_(j−1) − Y_0) + h (slope F(Y_j) + first_slope F(Y_0)).

    Y_j stands for the time t + h times[j]. Entries from s on are padding, with a time of 1.
    """

    current: np.ndarray
    previous: np.ndarray
    slope: np.ndarray
    first_slope: np.ndarray
    times: np.ndarray


def _polynomials(degrees: np.ndarray, excess: float) -> list[np.ndarray]:
    """T_j, T_j' and T_j'' at 1 + excess, by their series there: plain arithmetic, so every processor agrees."""
    terms = np.ones((_TERMS, len(degrees)))
    k = np.arange(_TERMS)[:, None]
    terms[1:] = ((degrees * degrees - k * k) * (excess / ((2 * k + 1) * (k + 1))))[:-1]
    np.cumprod(terms, axis=0, out=terms)
    return [terms.sum(axis=0), (k * terms).sum(axis=0) / excess, (k * (k - 1) * terms).sum(axis=0) / (excess * excess)]


@functools.lru_cache(maxsize=256)
def coefficients(stages: int) -> Coefficients:
    centre = 1 + _DAMPING / stages**2
    value, first, second = _polynomials(np.arange(stages + 1.0), centre - 1)
    stretch = first[-1] / second[-1]
    sizes = np.empty(stages + 1)
    sizes[2:] = second[2:] / first[2:] ** 2
    sizes[:2] = sizes[2]
    ratios, later = sizes[2:] / sizes[1:-1], slice(1, stages)
    result = Coefficients(*np.zeros((5, stages + 3)))
    result.current[later], result.previous[later] = 2 * centre * ratios, -sizes[2:] / sizes[:-2]
    result.slope[0], result.slope[later] = sizes[1] * stretch, 2 * stretch * ratios
    result.first_slope[later] = (sizes[later] * value[later] - 1) * result.slope[later]
    result.times[later], result.times[stages:] = stretch * (sizes * first)[later], 1
    return result
