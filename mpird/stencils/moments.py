"""The one-dimensional theory, in exact fractions: weights whose moments are a Gaussian's (Theorem A)."""

import functools
import math
import operator
from fractions import Fraction

_ROOT_BITS = 200


def gaussian_moment(half_degree: int, gamma: Fraction) -> Fraction:
    """E[X^(2k)] for X ~ Normal(0, 2γ), the displacement in cells over one step."""
    return gamma**half_degree * (math.factorial(2 * half_degree) // math.factorial(half_degree))


def _coefficients(roots: list[int]) -> list[int]:
    """Of E[Π (X² − root)] as a polynomial in γ, from the lowest power."""
    coefficients = [1]
    for root in roots:
        coefficients = [low - root * same for low, same in zip([0, *coefficients], [*coefficients, 0], strict=True)]
    return [c * int(gaussian_moment(k, Fraction(1))) for k, c in enumerate(coefficients)]


def _expectation(roots: list[int], gamma: Fraction) -> Fraction:
    return sum((c * gamma**k for k, c in enumerate(_coefficients(roots))), Fraction(0))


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


@functools.cache
def _weight_polynomials(radius: int) -> list[tuple[list[int], int]]:
    """Each is the expectation of a Lagrange polynomial in X², with its divisor. That inverts the system."""
    polynomials = []
    for offset in range(radius + 1):
        others = [n * n for n in range(radius + 1) if n != offset]
        divisor = math.prod(offset * offset - other for other in others) * (2 if offset else 1)
        polynomials.append(([c if divisor > 0 else -c for c in _coefficients(others)], abs(divisor)))
    return polynomials


def matched_ratios(radius: int, above: int, below: int) -> list[tuple[int, int]]:
    """`matched_weights` at γ = above/below, as pairs of integers. Fractions are too slow for every output time."""
    powers = [above**k * below ** (radius - k) for k in range(radius + 1)]
    return [(sum(map(operator.mul, own, powers)), divisor * powers[0]) for own, divisor in _weight_polynomials(radius)]


def matched_weights(radius: int, gamma: Fraction) -> tuple[Fraction, ...]:
    """The weights at offsets 0 to `radius` that meet (2.11a): moments up to degree 2·radius."""
    return tuple(Fraction(*ratio) for ratio in matched_ratios(radius, *gamma.as_integer_ratio()))
