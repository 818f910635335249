"""Diffusion with one D everywhere in a box: the paper's stencils, each as one step E u.

`fraction` is the share of Δt that a step covers. Weights are rounded so that they sum exactly to
one in the run's precision, or the total would drift a little with every step.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from mpird.expressions.graph import ONE, Node, total
from mpird.space.calibration import Calibration
from mpird.space.cells import in_row, shifted, state, step_along
from mpird.space.fluxes.flux import FieldOf, Flux, Form, Setting
from mpird.space.numbers import Numbers, number
from mpird.stencils.moments import calibrated_gamma, matched_ratios, matched_weights
from mpird.stencils.shells import shell_offsets, shell_size, shell_weights


def _rounded(above: int, below: int, largest: float, dtype: np.dtype) -> float:
    """The multiple of the last bit of `largest` that is nearest to a ratio, or of two, the even one."""
    bits = (53 if dtype.itemsize == 8 else 24) - math.frexp(largest)[1]
    whole, rest = divmod(above << bits, below)
    return math.ldexp(whole + (2 * rest + whole % 2 > below), -bits)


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
    conductance = ONE

    def _weight(self, cells: int) -> Node:
        return number(f"{self.tag}.{cells}")

    @property
    def _share(self) -> Node:
        return number(f"{self.tag}.share")

    @property
    def _adds_change(self) -> bool:
        # In single precision, a small γ would be lost in the last bits of a centre weight near one.
        return self.dtype == np.float32

    @cached_property
    def _symbols(self) -> list[Node]:
        return [self._share, *map(self._weight, range(self.radius + 1))]

    def numbers(self, fraction: float) -> Numbers:
        above, below = fraction.as_integer_ratio()
        centre, *exact = matched_ratios(self.radius, above * self.gamma.numerator, below * self.gamma.denominator)
        largest = 0.5 + (abs(centre[0]) >= centre[1])
        if self._adds_change:
            largest = float(2 * sum(abs(Fraction(*ratio)) for ratio in exact))
        outer = [_rounded(*ratio, largest, self.dtype) for ratio in exact]
        middle = math.fsum([not self._adds_change, *(-2 * weight for weight in outer)])
        return dict(zip(self._symbols, (self.share, middle, *outer), strict=True))

    def one_pass(self, at: Callable[[int], Node]) -> Node:
        pairs = (self._weight(n) * (at(-n) + at(n)) for n in range(self.radius, 0, -1))
        result = total(pairs) + self._weight(0) * at(0)
        return result + at(0) if self._adds_change else result

    def stepped(self, field: int, fields: FieldOf) -> Node:
        diffused = _in_turn(field, [self] * self.dimension)
        return diffused if self.share == 1 else state(field) + self._share * (diffused - state(field))

    @property
    def most_damped(self) -> float:
        """What a step multiplies the finest ripple by."""
        weights = matched_weights(self.radius, self.gamma)
        ripple = float(sum(2 * w * (-1) ** n for n, w in enumerate(weights)) - weights[0])
        return 1 + self.share * (min(ripple, ripple**self.dimension) - 1)

    def for_part_step(self) -> "Product":
        return self


def _in_turn(field: int, passes: Sequence[Product]) -> Node:
    """One for each of the lattice's axes."""

    def along(axis: int, cells: int) -> Node:
        return state(field, step_along(axis, cells))

    row = state(field)
    if len(passes) == 2:
        row = passes[0].one_pass(partial(along, 1))
    elif len(passes) == 3:
        row = passes[1].one_pass(partial(in_row, passes[0].one_pass(partial(along, 0))))
    return passes[-1].one_pass(partial(shifted, row))


@dataclass(frozen=True)
class Skewed:
    """A `Product` with a γ of its own along each axis, for unequal spacings or a diagonal tensor."""

    passes: tuple[Product, ...]
    conductance = ONE

    @property
    def radius(self) -> int:
        return max(one.radius for one in self.passes)

    def numbers(self, fraction: float) -> Numbers:
        return {name: value for one in self.passes for name, value in one.numbers(fraction).items()}

    def stepped(self, field: int, fields: FieldOf) -> Node:
        return _in_turn(field, self.passes)

    @property
    def most_damped(self) -> float:
        ripples = [one.most_damped for one in self.passes]
        return min(*ripples, math.prod(ripples))

    def for_part_step(self) -> "Skewed":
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
    conductance = ONE

    @staticmethod
    def _weight(square: int) -> Node:
        """All species share these, and so the registers that hold them."""
        return number(f"shell.{square}")

    @property
    def _scale(self) -> Node:
        return number(f"{self.tag}.scale")

    @property
    def radius(self) -> int:
        return math.isqrt(self.weights[-1][0])

    @cached_property
    def _rounded_weights(self) -> Numbers:
        sizes = {square: shell_size(self.dimension, square) for square, _ in self.weights}
        leaving = float(sum(sizes[square] * weight for square, weight in self.weights))
        rounded = {square: _rounded(*weight.as_integer_ratio(), leaving, self.dtype) for square, weight in self.weights}
        rounded[0] = -float(sum(sizes[square] * Fraction(weight) for square, weight in rounded.items()))
        return {self._weight(square): weight for square, weight in rounded.items()}

    def numbers(self, fraction: float) -> Numbers:
        return self._rounded_weights | {self._scale: self.scale * fraction}

    def stepped(self, field: int, fields: FieldOf) -> Node:
        # Rows equally far from the centre row share all their weights, so they are added first.
        rows = defaultdict(list)
        across_y = range(-self.radius, self.radius + 1) if self.dimension > 1 else [0]
        for dz, dy in itertools.product(range(self.radius + 1 if self.dimension > 2 else 1), across_y):
            rows[dz * dz + dy * dy].append(total(state(field, (z, dy, 0)) for z in sorted({-dz, dz})))
        weights = {square: ONE if weight == 1 else self._weight(square) for square, weight in self.weights}
        weights[0] = self._weight(0)

        def terms(dx: int) -> list[tuple[Node, Node]]:
            across = [square for square in sorted(rows, reverse=True) if square + dx * dx in weights]
            return [(weights[square + dx * dx], total(rows[square])) for square in across]

        columns = {dx: total(weight * row for weight, row in terms(dx)) for dx in range(1, self.radius + 1)}
        # From left to right, so that a kernel can carry all that lies behind in one register.
        behind = [shifted(columns[dx], -dx) for dx in reversed(columns)]
        centre = [weight * shifted(row, 0) for weight, row in terms(0)]
        change = total([*behind, *centre, *(shifted(columns[dx], dx) for dx in columns)])
        return state(field) + self._scale * change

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
    radius = 1
    conductance = ONE

    def numbers(self, fraction: float) -> Numbers:
        return {}

    def stepped(self, field: int, fields: FieldOf) -> Node:
        # 9 divides 2⁴⁸ − 1, so both numbers are exact.
        middle, scale = 4 + 6 * 2.0**-48, (1 - 2.0**-48) / 36
        column = state(field, (0, -1, 0)) + state(field, (0, 1, 0)) + middle * state(field)
        return scale * (shifted(column, -1) + 4 * shifted(column, 0) + shifted(column, 1))

    @property
    def most_damped(self) -> float:
        return self.general.most_damped

    def for_part_step(self) -> Product | Shells:
        return self.general.for_part_step()


def shells_of(calibration: Calibration, tag: str, share: float) -> Shells:
    """The paper's stencil, or the classic one, for a species with this share of the largest D."""
    dimension, dtype, n, gamma = calibration.lattice.dimension, calibration.dtype, calibration.N, calibration.gamma
    if calibration.config.scheme.stencil == "classic":
        return Shells(tag, dimension, dtype, ((1, Fraction(1)),), float(gamma) * share)
    weights = shell_weights(dimension, n)
    excess = gamma / calibrated_gamma(n)
    # At N = 1 the weights are small whole multiples of the last, which then needs no multiplication.
    unit = weights[max(weights)] if n == 1 else Fraction(1)
    matched = Product(tag, dimension, dtype, n, gamma, share) if n > 1 and excess == 1 else None
    relative = tuple((square, weight / unit) for square, weight in weights.items())
    return Shells(tag, dimension, dtype, relative, float(unit * excess) * share, matched)


def _general(setting: Setting, share: float) -> Product | Shells:
    calibration, tag = setting.calibration, setting.tag
    dimension, dtype, n = calibration.lattice.dimension, calibration.dtype, calibration.N
    gamma, scaled, is_shared = calibration.gamma, share, setting.form is Form.SHARED_STEP
    if not is_shared:
        gamma, scaled = gamma * Fraction(share), 1.0
    if calibration.config.scheme.stencil == "shells" and (is_shared or gamma == calibrated_gamma(n)):
        return shells_of(calibration, tag, share) if dimension > 1 else Product(tag, 1, dtype, n, gamma, scaled)
    return Product(tag, dimension, dtype, n + (gamma < calibrated_gamma(n)), gamma, scaled)


def _skewed(setting: Setting, share: float) -> Skewed:
    calibration, n = setting.calibration, setting.calibration.N
    # For unequal spacings, the default stencil stays narrow, and so has no negative weight.
    may_widen = n > 1 or calibration.config.scheme.stencil != "shells" or min(setting.species.transport.diagonal) < 1
    gammas = (calibration.gamma * Fraction(share) * Fraction(ratio) for ratio in setting.ratios)
    return Skewed(
        tuple(
            Product(
                f"{setting.tag}.axis{axis}",
                1,
                calibration.dtype,
                n + (may_widen and 0 < gamma < calibrated_gamma(n)),
                gamma,
            )
            for axis, gamma in enumerate(gammas)
        )
    )


def _quickest(general: Product | Shells, calibration: Calibration, share: float) -> Product | Shells | NinePoint:
    is_nine_point = calibration.lattice.dimension == 2 and calibration.N == share == 1
    is_nine_point &= calibration.gamma == calibrated_gamma(1) and calibration.dtype == np.float64
    return NinePoint(general) if is_nine_point and calibration.config.scheme.stencil != "classic" else general


def narrow_stencil(setting: Setting) -> Product | Shells | NinePoint:
    """Of radius 1 at any γ, and so of second order."""
    share = setting.constant_diffusion / setting.calibration.largest_diffusion
    return _quickest(shells_of(setting.calibration, setting.tag, share), setting.calibration, share)


def flux_of(setting: Setting) -> Flux | None:
    calibration = setting.calibration
    if not setting.is_uniform or setting.form is Form.RATE:
        return None
    # A wall's flux goes into one cell, and a wider stencil would see a kink there.
    if calibration.config.scheme.stencil == "classic" or calibration.system.has_source_walls:
        return narrow_stencil(setting)
    share = setting.constant_diffusion / calibration.largest_diffusion
    return _quickest(_general(setting, share), calibration, share) if setting.is_isotropic else _skewed(setting, share)
