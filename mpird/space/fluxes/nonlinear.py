"""Diffusion with a D that depends on species or time."""

import itertools
from functools import reduce

from mpird.expressions.graph import Node, larger, replace, smaller, total, walk, where
from mpird.space.cells import beside, both_faces, inner, state
from mpird.space.fluxes.faces import FaceFlux
from mpird.space.fluxes.flux import FieldOf, Flux, Setting
from mpird.space.fluxes.links import conduction
from mpird.space.numbers import LEAST_SPACING


class Nonlinear(FaceFlux):
    """D is taken at the mean of the two cells' species, so that a front advances into a cell whose own D is 0.

    If D depends on position too, that is done at both cells' positions, and the face has the harmonic mean.
    """

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        (self._diffusion,) = setting.statics.for_neighbours([self.species.transport.along(0)])

    def _mean(self, field: int, axis: int) -> Node:
        pair = state(field), beside(state(field), axis)
        mean = result = 0.5 * (pair[0] + pair[1])
        # There the mean is the wall's value, and the half cell that conducts lies beyond it.
        for side, is_wall in self.sides(axis, ["value"]).items():
            result = where(is_wall, 0.5 * (mean + pair[1 - side]), result)
        return inner(mean, result)

    def _weight(self, axis: int, fields: FieldOf) -> Node:
        loads = [node for node in walk([self._diffusion]) if node.operation == "load"]
        pair = [self._diffusion, *replace([self._diffusion], {load: beside(load, axis) for load in loads})]
        means = {name: self._mean(field, axis) for name, field in fields.items()}
        here, there = (larger(value, 0) for value in self.at(pair, means))
        mean = where(here + there, 2 * here * (there / (here + there)), 0) if loads else here
        # A closed face's far side holds 0, where D need not be finite.
        return where(self.link(axis), self.link(axis) * mean, 0)

    def _ratio(self, axis: int) -> Node:
        return (LEAST_SPACING / self.spacing(axis)) ** (0 if self.setting.is_isotropic else 2)

    def rate(self, field: int, fields: FieldOf) -> Node:
        weights, squares = {axis: self._weight(axis, fields) for axis in self.axes}, {}
        for a, b in (
            itertools.combinations(self.axes, 2) if self.setting.calibration.config.scheme.stencil != "classic" else ()
        ):
            least = reduce(smaller, (weights[a], beside(weights[a], b), weights[b], beside(weights[b], a)))
            squares[a, b] = self._ratio(a) * self._ratio(b) * (1 / 6) * least
        faces = {axis: self._ratio(axis) * weight for axis, weight in weights.items()}
        return LEAST_SPACING**-2 * self.body.per_volume * conduction(field, faces, squares)

    def emptying_rate(self, field: int, fields: FieldOf) -> Node:
        sums = (self.spacing(axis) ** -2 * total(both_faces(self._weight(axis, fields), axis)) for axis in self.axes)
        return self.body.per_volume * total(sums)


def flux_of(setting: Setting) -> Flux | None:
    transport = setting.species.transport
    return Nonlinear(setting) if transport.is_changing and not transport.tensor else None
