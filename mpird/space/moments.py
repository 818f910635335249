"""The one-dimensional theory, in exact fractions: weights whose moments are a Gaussian's (Theorem A)."""

import functools
import math
from fractions import Fraction

_ROOT_BITS = 200


def gaussian_moment(half_degree: int, gamma: Fraction) -> Fraction:
    """E[X^(2k)] for X ~ Normal(0, 2γ), the displacement in cells over one step."""
    return gamma**half_degree * (math.factorial(2 * half_degree) // math.factorial(half_degree))


def _expectation(roots: list[int], gamma: Fraction) -> Fraction:
    """E[Π (X² − root)]."""
    coefficients = [1]
    for root in roots:
        coefficients = [low - root * same for low, same in zip([0, *coefficients], [*coefficients, 0], strict=True)]
    return sum((c * gaussian_moment(k, gamma) for k, c in enumerate(coefficients)), Fraction(0))


@functools.cache
def calibrated_gamma(radius: int) -> Fraction:
    """γ_N, the real root of (2.11b), for odd N: exact for N = 1 and to 60 digits beyond."""
    squares = [n * n for n in range(radius + 1)]
    low, high = Fraction(0), Fraction(radius + 1)
    for _ in range(_ROOT_BITS):
        middle = (low + high) / 2
        low, high = (low, middle) if _expectation(squares, middle) > 0 else (middle, high)
    simple = low.limit_denominator(1000)
    return simple if simple and _expectation(squares, simple) == 0 else low


@functools.lru_cache(maxsize=256)
def matched_weights(radius: int, gamma: Fraction) -> tuple[Fraction, ...]:
    """The weights at offsets 0 to `radius` that meet (2.11a): moments up to degree 2·radius.

    Each is the expectation of a Lagrange polynomial in X², which inverts the Vandermonde system.
    """
    weights = []
    for offset in range(radius + 1):
        others = [n * n for n in range(radius + 1) if n != offset]
        weight = _expectation(others, gamma) / math.prod(offset * offset - other for other in others)
        weights.append(weight / 2 if offset else weight)
    return tuple(weights)
