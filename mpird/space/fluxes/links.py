"""Diffusion along links whose weights are computed once: in a shape, with a symmetry, or with a D that varies."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mpird.expressions.graph import ONE, ZERO, Node, total, where
from mpird.space.cells import beside, divergence, state
from mpird.space.fluxes import laplacian, uniform
from mpird.space.fluxes.flux import FieldOf, Flux, Form, Setting
from mpird.space.numbers import Numbers, number
from mpird.space.shapes.bodies import medium_of
from mpird.space.shapes.masses import LARGEST_GAMMA


def rise(values: Node, axis: int) -> Node:
    """To the cell above."""
    return beside(values, axis) - values


def inflows(values: Node, faces: Mapping[int, Node], squares: Mapping[tuple[int, int], Node]) -> dict[int, Node]:
    """What `conduction` brings into a cell through the face above it along each axis, for any field."""
    found = {}
    for axis, weight in faces.items():
        across = rise(values, axis)
        twists = ((a, square * (beside(across, a) - across)) for (a, b), square in squares.items() if b == axis)
        found[axis] = weight * across + total(twist - beside(twist, a, -1) for a, twist in twists)
    return found


def conduction(field: int, faces: Mapping[int, Node], squares: Mapping[tuple[int, int], Node]) -> Node:
    """Σ δ_a (K δ_a u) + Σ δ_a δ_b (Q δ_a δ_b u), which with K = 1 and Q = ⅙ is the paper's 9- or 19-point stencil.

    Each face has a weight K, and each square of four cells a weight Q. Both are shared by their cells, so the total is
    conserved. With Q at most ⅙ of the least of its faces' K, no weight on a neighbour is negative.
    """
    return divergence(inflows(state(field), faces, squares))


def by_neighbours(values: Node, faces: Mapping[int, Node], squares: Mapping[tuple[int, int], Node]) -> Node:
    """The same as `conduction`, as a weight on each neighbour. That is less work for a lone vector beside a wall."""
    direct = {(axis, way): beside(weight, axis, min(way, 0)) for axis, weight in faces.items() for way in (-1, 1)}
    sums = []
    for (a, b), square in squares.items():
        sums.append(ZERO)
        for way, other in itertools.product((-1, 1), repeat=2):
            weight = beside(beside(square, a, min(way, 0)), b, min(other, 0))
            sums[-1] += weight * (beside(beside(values, a, way), b, other) - values)
            direct[a, way] -= weight
            direct[b, other] -= weight
    return total(sums) + total(weight * (beside(values, *step) - values) for step, weight in direct.items())


@dataclass(frozen=True, eq=False)
class Links:
    tag: str
    faces: Mapping[int, Node]
    squares: Mapping[tuple[int, int], Node]
    per_volume: Node
    ratios: Numbers
    scale: float
    """γ for a step, and D/Δx² for a rate."""
    bound: float
    """On the fastest ripple's rate, over `scale`."""
    conductance: Node
    plain: Any
    """The paper's stencil, if that does the same in fewer operations where `is_deep`."""
    is_deep: Node
    most_damped: float
    radius = 1

    @property
    def _scale(self) -> Node:
        return number(f"{self.tag}.links")

    def numbers(self, fraction: float) -> Numbers:
        return (self.plain.numbers(fraction) if self.plain else {}) | self.ratios | {self._scale: self.scale * fraction}

    @property
    def fastest(self) -> float:
        return self.bound * self.scale

    def _change(self, field: int) -> Node:
        weights = self.faces, self.squares
        change = by_neighbours(state(field), *weights) if self.plain else conduction(field, *weights)
        return self._scale * self.per_volume * change

    def stepped(self, field: int, fields: FieldOf) -> Node:
        general = state(field) + self._change(field)
        return where(self.is_deep, self.plain.stepped(field, fields), general) if self.plain else general

    def rate(self, field: int, fields: FieldOf) -> Node:
        return (
            where(self.is_deep, self.plain.rate(field, fields), self._change(field))
            if self.plain
            else self._change(field)
        )

    def for_part_step(self) -> "Links":
        return replace(self, plain=self.plain.for_part_step()) if self.plain else self


def flux_of(setting: Setting) -> Flux | None:
    calibration, body = setting.calibration, setting.body
    medium, largest = medium_of(setting.species, calibration), calibration.largest_diffusion
    if setting.is_uniform or setting.is_masked or not (setting.constant_diffusion or medium):
        return None
    share = setting.constant_diffusion / largest if medium is None else 1.0
    ratios = {
        axis: number(f"{setting.tag}.ratio.{axis}") if own < 1 else ONE
        for axis, own in zip(body.axes, setting.ratios, strict=True)
    }
    pairs = itertools.combinations(body.axes, 2) if calibration.config.scheme.stencil != "classic" else ()
    is_rate, plain = setting.form is Form.RATE, None
    if medium is None and setting.is_isotropic and body.is_flat:
        plain = laplacian.laplacian_of(setting) if is_rate else uniform.narrow_stencil(setting)
    is_cut = body.body.extent is not None or calibration.lattice.symmetry == "spherical"
    return Links(
        setting.tag,
        {axis: ratios[axis] * body.face(axis, medium) for axis in body.axes},
        {(a, b): ratios[a] * ratios[b] * body.square(a, b, medium) for a, b in pairs},
        body.per_volume,
        {symbol: own for symbol, own in zip(ratios.values(), setting.ratios, strict=True) if symbol is not ONE},
        share * (largest / calibration.lattice.spacing**2 if is_rate else float(calibration.gamma)),
        2 / LARGEST_GAMMA if is_cut else 4 * sum(setting.ratios),
        ONE if medium is None else body.medium(medium),
        plain,
        body.is_deep,
        0.0 if is_rate else uniform.shells_of(calibration, setting.tag, share).most_damped,
    )
