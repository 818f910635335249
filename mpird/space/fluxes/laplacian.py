"""Diffusion with one D everywhere, as a rate of change D ∇²u, for methods whose steps are not calibrated."""

import math
from dataclasses import dataclass

from mpird.expressions.graph import ONE, Node, total
from mpird.space.cells import HERE, Offset, shifted, state, step_along
from mpird.space.fluxes.flux import FieldOf, Flux, Form, Setting
from mpird.space.numbers import Numbers, number


def _central_weights(radius: int) -> list[float]:
    """Of the second differences over 1 to `radius` cells, which add up to a second derivative of order 2·radius."""
    middle = math.comb(2 * radius, radius)
    return [2 * (-1) ** (n + 1) * math.comb(2 * radius, radius - n) / (n * n * middle) for n in range(1, radius + 1)]


@dataclass(frozen=True)
class Laplacian:
    """Central differences along each axis, and at N = 1 the paper's diagonal terms, which make the error isotropic.

    It is made of second differences, which are exactly zero on a uniform field. Any bias in their rounding would be
    multiplied by a very long step.
    """

    tag: str
    dimension: int
    radius: int
    diagonals: bool
    scale: float
    """The largest D/Δx²."""
    ratios: tuple[float, ...]
    """Each axis's, as a share of that."""
    conductance = ONE

    @property
    def _scale(self) -> Node:
        return number(f"{self.tag}.scale")

    def numbers(self, fraction: float) -> Numbers:
        return {self._scale: self.scale} | {number(f"{self.tag}.ratio.{n}"): own for n, own in enumerate(self.ratios)}

    def _ratio(self, axis: int) -> Node:
        own = axis + self.dimension - 3
        return ONE if self.ratios[own] == 1 else number(f"{self.tag}.ratio.{own}")

    @property
    def fastest(self) -> float:
        along_one_axis = 4 * sum(_central_weights(self.radius)[::2])
        return self.scale * (16 / 3 if self.diagonals else sum(self.ratios) * along_one_axis)

    def rate(self, field: int, fields: FieldOf) -> Node:
        weights = list(enumerate(_central_weights(self.radius), 1))

        def second(axis: int, at: Offset = HERE) -> Node:
            pairs = (
                (state(field, step_along(axis, -n, at)), state(field, step_along(axis, n, at))) for n, _ in weights
            )
            return total(w * (a + b - 2 * state(field, at)) for (_, w), (a, b) in zip(weights, pairs, strict=True))

        row, across = state(field), total(self._ratio(axis) * second(axis) for axis in range(3 - self.dimension, 2))
        if self.diagonals:
            row = row + across * (1 / 6)
        if self.diagonals and self.dimension == 3:
            across = across + (second(0, (0, -1, 0)) + second(0, (0, 1, 0)) - 2 * second(0)) * (1 / 6)
        along = self._ratio(2) * total(
            w * (shifted(row, -n) + shifted(row, n) - 2 * shifted(row, 0)) for n, w in weights
        )
        return self._scale * (along + shifted(across, 0) if self.dimension > 1 else along)


def laplacian_of(setting: Setting) -> Laplacian:
    calibration, dimension = setting.calibration, setting.calibration.lattice.dimension
    diagonals = (
        calibration.N == 1 < dimension and calibration.config.scheme.stencil != "classic" and setting.is_isotropic
    )
    scale = setting.constant_diffusion / calibration.lattice.spacing**2
    return Laplacian(setting.tag, dimension, calibration.N, diagonals, scale, setting.ratios)


def flux_of(setting: Setting) -> Flux | None:
    return laplacian_of(setting) if setting.is_uniform and setting.form is Form.RATE else None
