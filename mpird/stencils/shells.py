"""Deriving the stencils of Theorems A, B and C."""

import functools
import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction

from mpird.errors import InputError
from mpird.stencils.moments import calibrated_gamma, gaussian_moment, matched_weights
from mpird.stencils.simplex import Polytope, Row

Offset = tuple[int, ...]
LARGEST_N = 23
LARGEST_SHELLS_N = {1: 23, 2: 7, 3: 5}


@dataclass(frozen=True)
class Shell:
    """The neighbours at one distance."""

    squared_distance: int
    points: int
    alpha: float
    probability: float
    """The weight of each neighbour: the chance of a jump there in one step, (2.22)."""


@dataclass(frozen=True)
class Stencil:
    """The stencil (2.6), (2.34) or (2.47) at γ_N."""

    dimension: int
    N: int
    gamma: float
    gamma_limit: float
    """γ*, the largest γ at which these α keep the maximum principle."""
    centre: float
    """The chance of staying put."""
    shells: tuple[Shell, ...]


def check_n(n: int, key: str) -> None:
    if n % 2 == 0 and 0 < n <= LARGEST_N:
        raise InputError(
            f"{key}: N = {n} is even, and for even N no real γ cancels the leading error. "
            f"Use an odd N up to {LARGEST_N}: {n - 1} or {n + 1}."
        )
    if not 1 <= n <= LARGEST_N:
        raise InputError(f"{key}: N must be odd, from 1 to {LARGEST_N}, not {n}.")


def check_shells(dimension: int, n: int, key: str) -> None:
    check_n(n, key)
    if n > LARGEST_SHELLS_N[dimension]:
        raise InputError(
            f"{key}: the shells stencil goes up to N = {LARGEST_SHELLS_N[dimension]} in {dimension}D. "
            f'Lower N, or use stencil = "product", which goes up to {LARGEST_N}.'
        )


@functools.cache
def shell_offsets(dimension: int, radius: int) -> dict[int, list[Offset]]:
    """The sets J_n of (2.32) and (2.45) out to a radius, by squared distance, nearest first."""
    shells = defaultdict(list)
    for offset in itertools.product(range(-radius, radius + 1), repeat=dimension):
        shells[sum(part * part for part in offset)].append(offset)
    return {square: shells[square] for square in sorted(shells) if 0 < square <= radius * radius}


def _conditions(dimension: int, n: int, shells: list[list[Offset]]) -> list[Row]:
    """(2.36) or (2.49): every even moment up to degree 2N + 2, in the weight of each shell's points."""
    gamma = calibrated_gamma(n)
    rows = []
    for halves in sorted(itertools.combinations_with_replacement(range(n + 2), dimension), key=sum):
        if 0 < sum(halves) <= n + 1:
            sums = [
                sum(math.prod(part ** (2 * k) for part, k in zip(point, halves, strict=True)) for point in shell)
                for shell in shells
            ]
            target = math.prod((gaussian_moment(k, gamma) for k in halves), start=Fraction(1))
            rows.append([*map(Fraction, sums), target])
    return rows


@functools.cache
def shell_weights(dimension: int, n: int) -> dict[int, Fraction]:
    """The weight of a point, by squared distance, over the fewest shells that need no negative weight.

    Where that leaves freedom, each weight from the outermost in takes the middle of its range.
    """
    if dimension == 1:
        weights = matched_weights(n, calibrated_gamma(n))
        return {offset * offset: weights[offset] for offset in range(1, n + 1)}
    shells = shell_offsets(dimension, n + 2)
    conditions = _conditions(dimension, n, list(shells.values()))
    first = sum(square < n * n for square in shells) + 1
    for count in range(first, len(shells) + 1):
        polytope = Polytope([[*row[:count], row[-1]] for row in conditions])
        # One condition follows from the others at γ_N, which is known to 60 digits.
        if polytope.mismatch < 1e-30 and polytope.find_vertex():
            break
    for variable in reversed(range(count)):
        if len(polytope.rows) == count:
            break
        middle = (polytope.extreme(variable, -1) + polytope.extreme(variable, 1)) / 2
        polytope = Polytope([*polytope.rows, [*(Fraction(n == variable) for n in range(count)), middle]])
        polytope.find_vertex()
    return dict(zip(shells, polytope.vertex(), strict=False))


def shell_size(dimension: int, square: int) -> int:
    return len(shell_offsets(dimension, math.isqrt(square) + 1)[square])


def derive_stencil(dimension: int, N: int = 1) -> Stencil:
    """The paper's stencil of odd width `N` in 1, 2 or 3 dimensions."""
    if dimension not in LARGEST_SHELLS_N:
        raise InputError(f"dimension: must be 1, 2 or 3, not {dimension}.")
    check_shells(dimension, N, "N")
    gamma = calibrated_gamma(N)
    shells = []
    leaving = Fraction(0)
    for square, weight in shell_weights(dimension, N).items():
        points = shell_size(dimension, square)
        leaving += points * weight
        shells.append(Shell(square, points, float(weight * square * points / (2 * dimension * gamma)), float(weight)))
    return Stencil(dimension, N, float(gamma), float(gamma / leaving), float(1 - leaving), tuple(shells))
