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
    """D/Δx²."""
    conductance = ONE

    @property
    def _scale(self) -> Node:
        return number(f"{self.tag}.scale")

    def numbers(self, fraction: float) -> Numbers:
        return {self._scale: self.scale}

    @property
    def fastest(self) -> float:
        along_one_axis = 4 * sum(_central_weights(self.radius)[::2])
        return self.scale * (16 / 3 if self.diagonals else self.dimension * along_one_axis)

    def rate(self, field: int, fields: FieldOf) -> Node:
        weights = list(enumerate(_central_weights(self.radius), 1))

        def second(axis: int, at: Offset = HERE) -> Node:
            pairs = (
                (state(field, step_along(axis, -n, at)), state(field, step_along(axis, n, at))) for n, _ in weights
            )
            return total(w * (a + b - 2 * state(field, at)) for (_, w), (a, b) in zip(weights, pairs, strict=True))

        row, across = state(field), total(second(axis) for axis in range(3 - self.dimension, 2))
        if self.diagonals:
            row = row + across * (1 / 6)
        if self.diagonals and self.dimension == 3:
            across = across + (second(0, (0, -1, 0)) + second(0, (0, 1, 0)) - 2 * second(0)) * (1 / 6)
        along = total(w * (shifted(row, -n) + shifted(row, n) - 2 * shifted(row, 0)) for n, w in weights)
        return self._scale * (along + shifted(across, 0) if self.dimension > 1 else along)


def flux_of(setting: Setting) -> Flux | None:
    calibration, diffusion = setting.calibration, setting.uniform_diffusion
    if not diffusion or setting.form is not Form.RATE:
        return None
    dimension = calibration.lattice.dimension
    diagonals = calibration.N == 1 < dimension and calibration.config.scheme.stencil != "classic"
    return Laplacian(setting.tag, dimension, calibration.N, diagonals, diffusion / calibration.lattice.spacing**2)
