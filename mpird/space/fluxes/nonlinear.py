"""Diffusion with a D that depends on species or time."""

import itertools
from functools import reduce

from mpird.expressions.graph import Node, frozen, smaller, total, where
from mpird.space.cells import beside, both_faces, state
from mpird.space.fluxes.faces import FaceFlux
from mpird.space.fluxes.flux import FieldOf, Flux, Setting
from mpird.space.fluxes.links import conduction, inflows
from mpird.space.fluxes.means import harmonic
from mpird.space.numbers import LEAST_SPACING


class Nonlinear(FaceFlux):
    """A face has the mean of D between its two cells' values, so that a front advances into a cell whose own D is 0.

    If D depends on position too, that is done at both cells' positions, and the face has the harmonic mean.
    """

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        (self._diffusion,) = setting.statics.for_neighbours([self.species.transport.along(0)])

    def _weight(self, axis: int, fields: FieldOf) -> Node:
        here, there = self.on_face(self._diffusion, axis, fields)
        mean = here if here is there else harmonic(here, there)
        # A closed face's far side holds 0, where D need not be finite.
        return where(self.link(axis), self.link(axis) * mean, 0)

    def _ratio(self, axis: int) -> Node:
        return (LEAST_SPACING / self.spacing(axis)) ** (0 if self.setting.is_isotropic else 2)

    def _weights(self, fields: FieldOf) -> tuple[dict[int, Node], dict[tuple[int, int], Node]]:
        """Of the faces and of the squares, as `conduction` takes them."""
        weights, squares = {axis: self._weight(axis, fields) for axis in self.axes}, {}
        for a, b in (
            itertools.combinations(self.axes, 2) if self.setting.calibration.config.scheme.stencil != "classic" else ()
        ):
            least = reduce(smaller, (weights[a], beside(weights[a], b), weights[b], beside(weights[b], a)))
            squares[a, b] = self._ratio(a) * self._ratio(b) * (1 / 6) * self.body.untwisted(a, b, frozen(least))
        return {axis: self._ratio(axis) * weight for axis, weight in weights.items()}, squares

    def inflows(self, field: int, fields: FieldOf) -> dict[int, Node]:
        return {axis: LEAST_SPACING**-2 * one for axis, one in inflows(state(field), *self._weights(fields)).items()}

    def rate(self, field: int, fields: FieldOf) -> Node:
        return LEAST_SPACING**-2 * self.body.per_volume * conduction(field, *self._weights(fields))

    def emptying_rate(self, field: int, fields: FieldOf) -> Node:
        sums = (self.spacing(axis) ** -2 * total(both_faces(self._weight(axis, fields), axis)) for axis in self.axes)
        return self.body.per_volume * total(sums)


def flux_of(setting: Setting) -> Flux | None:
    transport = setting.species.transport
    return Nonlinear(setting) if transport.is_changing and not transport.tensor else None
