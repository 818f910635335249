"""One step of diffusion, E u, as a graph and the numbers that it needs.

`fraction` is the share of Δt that a step covers. Weights are rounded so that they sum exactly to
one in the run's precision, or the total would drift a little with every step.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial, reduce

import numpy as np

from mpird.expressions.graph import ONE, Node, symbol, total, where
from mpird.scheme.cells import HERE, Offset, in_row, shifted, state, static
from mpird.scheme.moments import matched_weights
from mpird.scheme.stencils import shell_offsets, shell_size


def _rounded(weight: Fraction, largest: Fraction | float, dtype: np.dtype) -> Fraction:
    """The nearest multiple of the last bit of `largest`."""
    unit = Fraction(2) ** (math.frexp(largest)[1] - np.finfo(dtype).nmant - 1)
    return round(weight / unit) * unit


def _offset(axis: int, cells: int, base: Offset = HERE) -> Offset:
    return (base[0] + cells * (axis == 0), base[1] + cells * (axis == 1), base[2] + cells * (axis == 2))


@dataclass(frozen=True)
class Product:
    """The 1D stencil matched at γ, along each axis in turn."""

    tag: str
    dimension: int
    dtype: np.dtype
    radius: int
    gamma: Fraction
    share: float = 1.0
    """D_s/D_max of (2.43)."""

    @property
    def _adds_change(self) -> bool:
        # In single precision, a small γ would be lost in the last bits of a centre weight near one.
        return self.dtype == np.float32

    def _weights(self, fraction: float) -> list[Fraction]:
        exact = matched_weights(self.radius, self.gamma * Fraction(fraction))
        largest = 2 * sum(map(abs, exact[1:])) if self._adds_change else 0.5 + (abs(exact[0]) >= 1)
        outer = [_rounded(weight, largest, self.dtype) for weight in exact[1:]]
        return [Fraction(not self._adds_change) - 2 * sum(outer), *outer]

    def values(self, fraction: float) -> dict[str, float]:
        weights = {f"${self.tag}.{n}": float(weight) for n, weight in enumerate(self._weights(fraction))}
        return weights | {f"${self.tag}.share": self.share}

    def graph(self, field: int) -> Node:
        def one_pass(at: Callable[[int], Node]) -> Node:
            pairs = (symbol(f"${self.tag}.{n}") * (at(-n) + at(n)) for n in range(self.radius, 0, -1))
            result = total(pairs) + symbol(f"${self.tag}.0") * at(0)
            return result + at(0) if self._adds_change else result

        def along(axis: int, cells: int) -> Node:
            return state(field, _offset(axis, cells))

        row = state(field)
        if self.dimension == 2:
            row = one_pass(partial(along, 1))
        elif self.dimension == 3:
            row = one_pass(partial(in_row, one_pass(partial(along, 0))))
        diffused = one_pass(partial(shifted, row))
        return diffused if self.share == 1 else state(field) + symbol(f"${self.tag}.share") * (diffused - state(field))

    @property
    def most_damped(self) -> float:
        """What a step multiplies the finest ripple by."""
        weights = matched_weights(self.radius, self.gamma)
        ripple = float(sum(2 * w * (-1) ** n for n, w in enumerate(weights)) - weights[0])
        return 1 + self.share * (min(ripple, ripple**self.dimension) - 1)

    def for_part_step(self) -> "Product":
        return self


@dataclass(frozen=True)
class Shells:
    """(2.34) and (2.47): u + scale · Σ weight(|o|²) (u_o − u)."""

    tag: str
    dimension: int
    dtype: np.dtype
    weights: tuple[tuple[int, Fraction], ...]
    """By squared distance."""
    scale: float
    matched: Product | None = None
    """What takes a part of a step, where scaling the weights would lose the order."""

    @property
    def radius(self) -> int:
        return math.isqrt(self.weights[-1][0])

    def values(self, fraction: float) -> dict[str, float]:
        sizes = {square: shell_size(self.dimension, square) for square, _ in self.weights}
        leaving = sum(sizes[square] * weight for square, weight in self.weights)
        rounded = {square: _rounded(weight, leaving, self.dtype) for square, weight in self.weights}
        rounded[0] = -sum((sizes[square] * weight for square, weight in rounded.items()), Fraction(0))
        named = {f"$shell.{square}": float(weight) for square, weight in rounded.items()}
        return named | {f"${self.tag}.scale": self.scale * fraction}

    def graph(self, field: int) -> Node:
        # Rows equally far from the centre row share all their weights, so they are added first.
        rows = defaultdict(list)
        across_y = range(-self.radius, self.radius + 1) if self.dimension > 1 else [0]
        for dz, dy in itertools.product(range(self.radius + 1 if self.dimension > 2 else 1), across_y):
            rows[dz * dz + dy * dy].append(total(state(field, (z, dy, 0)) for z in sorted({-dz, dz})))
        weights = {square: ONE if weight == 1 else symbol(f"$shell.{square}") for square, weight in self.weights}
        weights[0] = symbol("$shell.0")

        def terms(dx: int) -> list[tuple[Node, Node]]:
            across = [square for square in sorted(rows, reverse=True) if square + dx * dx in weights]
            return [(weights[square + dx * dx], total(rows[square])) for square in across]

        columns = {dx: total(weight * row for weight, row in terms(dx)) for dx in range(1, self.radius + 1)}
        # From left to right, so that a kernel can carry all that lies behind in one register.
        behind = [shifted(columns[dx], -dx) for dx in reversed(columns)]
        centre = [weight * shifted(row, 0) for weight, row in terms(0)]
        change = total([*behind, *centre, *(shifted(columns[dx], dx) for dx in columns)])
        return state(field) + symbol(f"${self.tag}.scale") * change

    @property
    def most_damped(self) -> float:
        offsets = shell_offsets(self.dimension, self.radius + 1)
        changes = (
            sum(weight * ((-1) ** sum(o[:axes]) - 1) for square, weight in self.weights for o in offsets[square])
            for axes in range(1, self.dimension + 1)
        )
        return 1 + self.scale * float(min(changes))

    def for_part_step(self) -> "Shells | Product":
        return self.matched or self


@dataclass(frozen=True)
class NinePoint:
    """A whole step of the 2D stencil at γ = 1/6, in doubles: (1, 4, 1) along y and x, over 36.

    It has one multiplication fewer than the `general` forms, and multiplications bound the speed. No double is
    1/36, so one 4 is raised by as much as the divisor falls short, and the weights sum to 1 − 2⁻⁹⁶.
    """

    general: Product | Shells
    radius: int = 1

    def values(self, fraction: float) -> dict[str, float]:
        return {}

    def graph(self, field: int) -> Node:
        # 9 divides 2⁴⁸ − 1, so both numbers are exact.
        middle, scale = 4 + 6 * 2.0**-48, (1 - 2.0**-48) / 36
        column = state(field, (0, -1, 0)) + state(field, (0, 1, 0)) + middle * state(field)
        return scale * (shifted(column, -1) + 4 * shifted(column, 0) + shifted(column, 1))

    @property
    def most_damped(self) -> float:
        return self.general.most_damped

    def for_part_step(self) -> Product | Shells:
        return self.general.for_part_step()


def _smaller(one: Node, other: Node) -> Node:
    return where(one < other, one, other)


@dataclass(frozen=True)
class Links:
    """The N = 1 stencil with a conductance K in each cell, for masks and a D that varies.

    The 9- and 19-point stencils are γ (Σ δ_a² + ⅙ Σ δ_a² δ_b²). Each face conducts by the harmonic
    mean of its two cells, and each square of four cells carries its δ_a² δ_b² term by the least of
    their K. Both are symmetric, so the total is conserved; one blocked cell shuts a whole square, so
    nothing leaks diagonally; and along a straight wall the result is that of mirroring.
    """

    tag: str
    dimension: int
    conductance: int
    """The static field that holds K."""
    scale: float
    diagonals: bool
    is_mask: bool
    """K is 0 or 1, so that the harmonic mean needs no division."""
    most_damped: float
    radius: int = 1

    def values(self, fraction: float) -> dict[str, float]:
        return {f"${self.tag}.scale": self.scale * fraction}

    def _face(self, offset: Offset) -> Node:
        here, there = static(self.conductance), static(self.conductance, offset)
        if self.is_mask:
            return _smaller(here, there)
        # Ordered, so that both cells round alike, and with no product that could underflow.
        low, high = _smaller(here, there), where(here < there, there, here)
        return where(low, 2 * low * (high / (low + high)), 0)

    def graph(self, field: int) -> Node:
        axes = range(3 - self.dimension, 3)
        u = state(field)

        def rise(offset: Offset) -> Node:
            return state(field, offset) - u

        neighbours = [_offset(axis, sign) for axis in axes for sign in (-1, 1)]
        change = total(self._face(offset) * rise(offset) for offset in neighbours)
        twists = []
        for a, b in itertools.combinations(axes, 2) if self.diagonals else ():
            for sign_a, sign_b in itertools.product((-1, 1), repeat=2):
                first, second = _offset(a, sign_a), _offset(b, sign_b)
                corner = _offset(b, sign_b, first)
                least = reduce(_smaller, (static(self.conductance, o) for o in (HERE, first, second, corner)))
                twists.append(least * (rise(corner) - (rise(first) + rise(second))))
        return u + symbol(f"${self.tag}.scale") * (change + total(twists) * (1 / 6))

    def for_part_step(self) -> "Links":
        return self


Operator = Product | Shells | NinePoint | Links
