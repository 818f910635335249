"""Diffusion through a mask, or with a D that varies: a sum over the links between cells."""

import itertools
import math
from dataclasses import dataclass
from functools import reduce

from mpird.expressions.graph import ONE, Node, total, where
from mpird.space.calibration import masked_diffusion
from mpird.space.cells import HERE, Offset, state, static, step_along
from mpird.space.fluxes.flux import FieldOf, Flux, Form, Setting
from mpird.space.fluxes.uniform import shells_of
from mpird.space.numbers import Numbers, number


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
    medium: int
    """The static field that holds K."""
    scale: float
    """γ for a step, and D/Δx² for a rate."""
    diagonals: bool
    is_mask: bool
    """K is 0 or 1, so that the harmonic mean needs no division."""
    most_damped: float
    radius = 1

    @property
    def conductance(self) -> Node:
        return ONE if self.is_mask else static(self.medium)

    @property
    def _scale(self) -> Node:
        return number(f"{self.tag}.scale")

    def numbers(self, fraction: float) -> Numbers:
        return {self._scale: self.scale * fraction}

    def _face(self, offset: Offset) -> Node:
        here, there = static(self.medium), static(self.medium, offset)
        if self.is_mask:
            return _smaller(here, there)
        # Ordered, so that both cells round alike, and with no product that could underflow.
        low, high = _smaller(here, there), where(here < there, there, here)
        return where(low, 2 * low * (high / (low + high)), 0)

    @property
    def fastest(self) -> float:
        """That of the faces alone, as the squares only slow a ripple down."""
        return 4 * self.dimension * self.scale

    def stepped(self, field: int, fields: FieldOf) -> Node:
        return state(field) + self.rate(field, fields)

    def rate(self, field: int, fields: FieldOf) -> Node:
        axes = range(3 - self.dimension, 3)
        u = state(field)

        def rise(offset: Offset) -> Node:
            return state(field, offset) - u

        neighbours = [step_along(axis, sign) for axis in axes for sign in (-1, 1)]
        change = total(self._face(offset) * rise(offset) for offset in neighbours)
        twists = []
        for a, b in itertools.combinations(axes, 2) if self.diagonals else ():
            for sign_a, sign_b in itertools.product((-1, 1), repeat=2):
                first, second = step_along(a, sign_a), step_along(b, sign_b)
                corner = step_along(b, sign_b, first)
                least = reduce(_smaller, (static(self.medium, o) for o in (HERE, first, second, corner)))
                twists.append(least * (rise(corner) - (rise(first) + rise(second))))
        return self._scale * (change + total(twists) * (1 / 6))

    def for_part_step(self) -> "Links":
        return self


def flux_of(setting: Setting) -> Flux | None:
    calibration, species, system = setting.calibration, setting.species, setting.calibration.system
    if isinstance(species.diffusion, Node):
        # Relative to the largest, so that no choice of units can underflow in single precision.
        medium, share = masked_diffusion(species, system) / (calibration.largest_diffusion or 1.0), 1.0
    elif species.diffusion and system.mask is not None:
        medium, share = system.mask, species.diffusion / calibration.largest_diffusion
    else:
        return None
    scale, most_damped = calibration.largest_diffusion / calibration.lattice.spacing**2, math.nan
    if setting.form is not Form.RATE:
        scale, most_damped = float(calibration.gamma), shells_of(calibration, setting.tag, share).most_damped
    return Links(
        setting.tag,
        calibration.lattice.dimension,
        setting.statics.add(medium),
        scale * share,
        diagonals=calibration.config.scheme.stencil != "classic",
        is_mask=not isinstance(species.diffusion, Node),
        most_damped=most_damped,
    )
