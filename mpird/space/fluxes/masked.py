"""Diffusion with one D among the whole cells of a mask."""

import itertools
import math
from dataclasses import dataclass
from functools import reduce

from mpird.expressions.graph import ONE, Node, smaller, total
from mpird.space.cells import HERE, Offset, inner, state, static, step_along
from mpird.space.fluxes.flux import FieldOf, Flux, Form, Setting
from mpird.space.fluxes.uniform import shells_of
from mpird.space.numbers import Numbers, number


@dataclass(frozen=True)
class Masked:
    """As `Links`, whose weights are here all 0 or 1, and are read from the mask itself."""

    tag: str
    dimension: int
    mask: int
    """Its static field."""
    scale: float
    """γ for a step, and D/Δx² for a rate."""
    diagonals: bool
    most_damped: float
    radius = 1
    conductance = ONE

    @property
    def _scale(self) -> Node:
        return number(f"{self.tag}.scale")

    def numbers(self, fraction: float) -> Numbers:
        return {self._scale: self.scale * fraction}

    def _all_kept(self, *offsets: Offset) -> Node:
        return inner(ONE, reduce(smaller, (static(self.mask, offset) for offset in (HERE, *offsets))))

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
        change = total(self._all_kept(offset) * rise(offset) for offset in neighbours)
        twists = []
        for a, b in itertools.combinations(axes, 2) if self.diagonals else ():
            for sign_a, sign_b in itertools.product((-1, 1), repeat=2):
                first, second = step_along(a, sign_a), step_along(b, sign_b)
                corner = step_along(b, sign_b, first)
                least = self._all_kept(first, second, corner)
                twists.append(least * (rise(corner) - (rise(first) + rise(second))))
        return self._scale * (change + total(twists) * (1 / 6))

    def for_part_step(self) -> "Masked":
        return self


def flux_of(setting: Setting) -> Flux | None:
    calibration, mask = setting.calibration, setting.calibration.system.mask
    if not setting.is_masked or mask is None:
        return None
    share = setting.constant_diffusion / calibration.largest_diffusion
    scale, most_damped = calibration.largest_diffusion / calibration.lattice.spacing**2, math.nan
    if setting.form is not Form.RATE:
        scale, most_damped = float(calibration.gamma), shells_of(calibration, setting.tag, share).most_damped
    diagonals, field = calibration.config.scheme.stencil != "classic", setting.statics.add(mask)
    return Masked(setting.tag, calibration.lattice.dimension, field, scale * share, diagonals, most_damped)
