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
    """The largest step times decay rate for which so many stages are stable."""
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
    """The Chebyshev polynomials T_j at 1 + excess, with their first two derivatives.

    They are summed from their Taylor series about 1, in which term k + 1 is term k times (j² − k²) excess/((2k + 1)(k +
    1)). Unlike cosh, that is plain arithmetic, on which every processor agrees.
    """
    terms = np.ones((_TERMS, len(degrees)))
    k = np.arange(_TERMS)[:, None]
    terms[1:] = ((degrees * degrees - k * k) * (excess / ((2 * k + 1) * (k + 1))))[:-1]
    np.cumprod(terms, axis=0, out=terms)
    return [terms.sum(axis=0), (k * terms).sum(axis=0) / excess, (k * (k - 1) * terms).sum(axis=0) / (excess * excess)]


@functools.lru_cache(maxsize=256)
def coefficients(stages: int) -> Coefficients:
    """The coefficients that make stage j multiply a mode by a_j + b_j T_j(w₀ + w₁ z), where z = h λ.

    T_j stays within ±1 over a longer range than any other polynomial of its degree. The `centre` w₀ = 1 + ε/s² damps
    every mode a little. The `stretch` w₁ = T_s′/T_s″ and the `sizes` b_j = T_j″/T_j′², at w₀, with a_j = 1 − b_j T_j,
    give the stages second order. The recurrence T_(j+1) = 2x T_j − T_(j−1) then lets each stage follow from the two
    before it.
    """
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
