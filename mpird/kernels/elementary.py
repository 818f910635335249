"""exp, log and their kin as arithmetic, so that they run on whole vectors.

Each reduces its argument to a short range and sums a Taylor series there, which is good to a few
units in the last place. Four primitives take floats apart and put them together: `two_to`, `scale`,
`exponent` and `mantissa`. The quick powers of 2 and the normal variate are good to about 1e-13, or in single precision
to 5e-7.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from mpird.expressions.graph import ONE, Node, rewrite, where

_LOG_TWO = Fraction(sum(Fraction(2, (2 * k + 1) * 3 ** (2 * k + 1)) for k in range(50)))
# Machin's formula.
_HALF_PI = Fraction(sum((Fraction(8, 5**k) - Fraction(2, 239**k)) / k * (-1) ** (k // 2) for k in range(1, 80, 2)))


def _polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Horner's rule on the even and the odd terms apart, which halves the chain of waits."""
    square = x * x
    even, odd = (ONE * coefficients[-1 - (len(coefficients) + part + 1) % 2] for part in (0, 1))
    for coefficient in coefficients[0::2][-2::-1]:
        even = even * square + coefficient
    for coefficient in coefficients[1::2][-2::-1]:
        odd = odd * square + coefficient
    return even + odd * x


def _economised(taylor: Sequence[Fraction], count: int, bound: Fraction) -> list[float]:
    """So many terms of a series in x, for |x| ≤ `bound`. Each higher one is traded for a Chebyshev polynomial."""
    terms = list(taylor)
    while (n := len(terms) - 1) >= count:
        top = terms.pop()
        for k in range(1, n // 2 + 1):
            terms[n - 2 * k] -= top * Fraction(n, n - k) * math.comb(n - k, k) * (-(bound**2) / 4) ** k
    return [*map(float, terms)]


@functools.cache
def _power_terms(count: int) -> list[float]:
    """Of (2^r − 1)/r, for |r| ≤ ½."""
    return _economised([_LOG_TWO ** (k + 1) / math.factorial(k + 1) for k in range(count + 4)], count, Fraction(1, 2))


@functools.cache
def _radius_terms(count: int) -> list[float]:
    """Of −4 artanh(s)/s in s², for |s| ≤ 0.172."""
    taylor = [Fraction(-4 * (1 - k % 2), k + 1) for k in range(2 * count + 8)]
    return _economised(taylor, 2 * count, Fraction(172, 1000))[::2]


@functools.cache
def _turn_terms(count: int) -> list[float]:
    """Of sin(2πr)/r in r², for |r| ≤ ¼."""
    signs = (1, 0, -1, 0)
    taylor = [signs[k % 4] * (4 * _HALF_PI) ** (k + 1) / math.factorial(k + 1) for k in range(2 * count + 8)]
    return _economised(taylor, 2 * count, Fraction(1, 4))[::2]


def _horner(x: Node, terms: Sequence[float]) -> Node:
    return functools.reduce(lambda high, term: high * x + term, terms[-2::-1], ONE * terms[-1])


def _clamp(x: Node, limit: float) -> Node:
    """x within ±limit. A NaN stays one."""
    below = where(x > limit, limit, x)
    return where(below < -limit, -limit, below)


def _signed(size: Node, like: Node) -> Node:
    return where(like < 0, -size, size)


def _is_odd(whole: Node) -> Node:
    return Node("not_equal", Node("floor", 0.5 * whole), 0.5 * whole)


class _Functions:
    def __init__(self, dtype: np.dtype) -> None:
        self.double = dtype == np.float64

    def _reduce(self, x: Node, period: Fraction, pieces: int) -> tuple[Node, Node]:
        """The whole number n and the small rest r with x = n × period + r (Cody and Waite).

        The period is subtracted in pieces. The leading ones have few bits, so their products with n are exact.
        """
        whole = Node("round", x * float(1 / period))
        for piece in range(pieces):
            unit = Fraction(2) ** (math.frexp(period)[1] - (30 if self.double else 11))
            part = period if piece == pieces - 1 else round(period / unit) * unit
            x, period = x - whole * float(part), period - part
        return whole, x

    def _exp_parts(self, x: Node) -> tuple[Node, Node]:
        """n and q with exp(x) = 2^n (1 + q). For x = n ln 2 + r, q = r + r²/2 + … keeps its precision at a small r."""
        whole, rest = self._reduce(x, _LOG_TWO, 2)
        series = _polynomial(rest, [1 / math.factorial(k) for k in range(2, 14 if self.double else 8)])
        return whole, rest + rest * rest * series

    def exp(self, x: Node, doublings: int = 0) -> Node:
        """exp(x) × 2^doublings."""
        whole, excess = self._exp_parts(_clamp(x, 800 if self.double else 120))
        whole = whole + doublings
        # In two factors, so that the result overflows and underflows where it should.
        half = Node("round", 0.5 * whole)
        factor = Node("two_to", half)
        return (factor + factor * excess) * Node("two_to", whole - half)

    def _expm1(self, x: Node) -> Node:
        whole, excess = self._exp_parts(_clamp(x, 80))
        factor = Node("two_to", whole)
        return factor * excess + (factor - 1)

    def _quick_parts(self, bits: Node) -> tuple[Node, Node, Node]:
        """n, r and q with 2^bits = 2^n (1 + r q)."""
        whole = Node("round", bits)
        rest = bits - whole
        return whole, rest, _horner(rest, _power_terms(9 if self.double else 5))

    def quick_exp2(self, bits: Node) -> Node:
        whole, rest, series = self._quick_parts(bits)
        return Node("scale", 1 + rest * series, whole)

    def quick_exp2m1(self, bits: Node) -> Node:
        whole, rest, series = self._quick_parts(bits)
        factor = Node("scale", ONE, whole)
        return factor * Node("product", rest, series) + (factor - 1)

    def tanh(self, x: Node) -> Node:
        """(e^2x − 1)/(e^2x + 1), from e^2x − 1 so that a small x keeps its precision."""
        rise = self._expm1(2 * x)
        return rise / (rise + 2)

    def cosh(self, x: Node) -> Node:
        """h + 1/(4h) with h = e^|x|/2, which overflows only where the result does."""
        half = self.exp(Node("abs", x), -1)
        return half + 0.25 / half

    def sinh(self, x: Node) -> Node:
        """(q + q/(q + 1))/2 with q = e^|x| − 1, so that a small x keeps its precision."""
        size = Node("abs", x)
        rise = self._expm1(size)
        return _signed(where(size > 40, self.exp(size, -1), 0.5 * (rise + rise / (rise + 1))), x)

    def log(self, x: Node) -> Node:
        """For x = 2^n m, with m within a factor of √2 of 1, ln x = n ln 2 + 2 (s + s³/3 + s⁵/5 + …).

        Here s = (m − 1)/(m + 1) is at most 0.172, so the series is short.
        """
        mantissa = Node("mantissa", x)
        high = mantissa > math.sqrt(2)
        near_one = where(high, 0.5 * mantissa, mantissa)
        ratio = (near_one - 1) / (near_one + 1)
        square = ratio * ratio
        series = _polynomial(square, [2 / k for k in range(3, 23 if self.double else 11, 2)])
        result = (Node("exponent", x) + high) * math.log(2) + (2 * ratio + ratio * square * series)
        special = where(Node("equal", x, 0), -math.inf, math.nan)
        return where(x > 0, where(x < math.inf, result, x), special)

    def power(self, base: Node, exponent: Node) -> Node:
        """exp(y ln |x|). A negative x takes only a whole y, whose parity gives the sign, and x⁰ is 1."""
        size = self.exp(exponent * self.log(Node("abs", base)))
        is_whole = Node("equal", Node("floor", exponent), exponent)
        sign = where(is_whole, where(_is_odd(exponent), -1, 1), math.nan)
        return where(exponent, where(base < 0, sign * size, size), 1)

    def sin(self, x: Node, quarter_turns: int = 0) -> Node:
        """sin(x + quarter_turns × π/2). For x = n π/2 + r, that is ±sin r or ±cos r, as n modulo 4 says."""
        whole, rest = self._reduce(x, _HALF_PI, 4)
        whole, square, terms = whole + quarter_turns, rest * rest, 9 if self.double else 5
        odd = _polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, terms)])
        even = _polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in range(1, terms + 1)])
        size = where(_is_odd(whole), 1 + square * even, rest + rest * square * odd)
        return where(_is_odd(Node("floor", 0.5 * whole)), -size, size)

    def cos(self, x: Node) -> Node:
        return self.sin(x, 1)

    def tan(self, x: Node) -> Node:
        return self.sin(x) / self.cos(x)

    def normal(self, first: Node, second: Node) -> Node:
        """Box and Muller's normal variate √(−2 ln a) cos 2πb, for a and b on (0, 1], which need no special cases.

        With √2 a = 2^n m, ln a = n ln 2 + 2 artanh s, where s = (m − √2)/(m + √2). And cos 2πb = sin 2π(|b − ½| − ¼).
        """
        root = math.sqrt(2)
        mantissa, exponent = (Node(part, root * first) for part in ("mantissa", "exponent"))
        ratio, turn = (mantissa - root) / (mantissa + root), Node("abs", second - 0.5) - 0.25
        series = _horner(ratio * ratio, _radius_terms(6 if self.double else 3))
        radius = Node("sqrt", exponent * (-2 * math.log(2)) + ratio * series)
        return radius * (turn * _horner(turn * turn, _turn_terms(7 if self.double else 5)))


_QUICK = ("quick_exp2", "quick_exp2m1", "normal")
EXPANDED = ("exp", "log", "power", "sin", "cos", "tan", "sinh", "cosh", "tanh", *_QUICK)


def expand_functions(roots: Sequence[Node], dtype: np.dtype) -> list[Node]:
    """The graphs with each function in `EXPANDED` replaced by its arithmetic."""
    functions = _Functions(dtype)

    def rule(node: Node, _: Node) -> Node:
        return getattr(functions, node.operation)(*node.operands) if node.operation in EXPANDED else node

    return rewrite(roots, rule)
