"""How a species reaches a wall from its cell: the value on the wall, as a straight line in the flux that enters."""

import functools

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import ONE, ZERO, Node, larger, substitute, symbol, symbols, total, where
from mpird.model.transport import Cross
from mpird.space.cells import state
from mpird.space.fluxes.means import mean_between
from mpird.space.numbers import LARGEST_DIFFUSION, START, VALUE_OFFSET, diffusion_of
from mpird.space.shapes.bodies import medium_of
from mpird.space.walls.balance import Line
from mpird.space.walls.pieces import Piece, Surroundings

# Where D is 0, a wall is so far away in effect. It is a normal number in single precision too.
_LEAST_DIFFUSION = 1e-30
# A flow that is faster than this, in units of D/d, acts as if it were not. More would only multiply rounding.
_MOST_PECLET = 1e4


class Approach:
    """For one member of a piece. Its graphs are of the cells' values, and no longer of the species' symbols."""

    def __init__(self, surroundings: Surroundings, piece: Piece, name: str) -> None:
        self._surroundings, self._piece, self._name = surroundings, piece, name
        self._faces, self._transport = surroundings.faces[name], surroundings.faces[name].species.transport
        self._values = {own: state(field) for own, field in surroundings.fields.items()}

    def _in_cell(self, graph: Node) -> Node:
        return substitute([graph], self._values | {"t": START + VALUE_OFFSET})[0]

    @functools.cached_property
    def _normal(self) -> list[Node]:
        return [self._piece.normal(self._name, axis) for axis in self._faces.axes]

    @functools.cached_property
    def _conormal(self) -> list[Node]:
        """D n, for a D that is a tensor."""
        if tensor := self._transport.tensor:
            rows = map(self._surroundings.statics.for_neighbours, tensor)
            return [total(entry * part for entry, part in zip(row, self._normal, strict=True)) for row in rows]
        place = self._surroundings.calibration.system.names.index(self._name)
        return [diffusion_of(place, axis) * part for axis, part in enumerate(self._normal)]

    @property
    def _is_scalar(self) -> bool:
        return not self._transport.tensor and min(self._transport.diagonal) == 1

    @functools.cached_property
    def _across(self) -> Node:
        """n·Dn, as a graph of the species' symbols."""
        calibration, species = self._surroundings.calibration, self._faces.species
        if not self._is_scalar:
            return total(one * part for one, part in zip(self._conormal, self._normal, strict=True))
        if medium := medium_of(species, calibration):
            return self._faces.body.medium(medium) * LARGEST_DIFFUSION
        if self._transport.is_changing:
            return self._surroundings.statics.for_neighbours([self._transport.along(0)])[0]
        return diffusion_of(calibration.system.names.index(self._name))

    @functools.cached_property
    def diffusion(self) -> Node:
        """The D across the wall. One that depends on the species is its mean on the way from the cell to the wall.

        Otherwise an empty cell with a D of 0 could never be filled. For a flux, the way is foreseen by taking the law
        as linear, with the mean D up to the value at which it would vanish.
        """
        laws, name, across = self._piece.laws, self._name, self._across
        ends = dict(laws.values)
        amount = total(one.signs[name] * one.amount for one in laws.transfers if name in one.signs)
        if name in symbols(across) and (slope := derivatives([amount], name)[0]) is not ZERO:
            way, pull = where(slope, -amount / slope, 0), Node("abs", slope * self._piece.depth(name))
            whole = mean_between(across, {name: (symbol(name), symbol(name) + way)})
            ends[name] = symbol(name) + way * (pull / (pull + larger(whole, _LEAST_DIFFUSION)))
        mean = mean_between(across, {own: (symbol(own), end) for own, end in ends.items()})
        return larger(self._in_cell(mean), _LEAST_DIFFUSION)

    def _normal_slope(self, other: str) -> Node:
        """Of another species. Its overhanging neighbours hold values that are nearer than their links assume."""
        faces, piece = self._surroundings.faces.get(other, self._faces), self._piece
        slope = total(
            n * faces.slope(self._values[other], axis) for n, axis in zip(self._normal, faces.axes, strict=True)
        )
        if other not in piece.members or faces.body is not self._faces.body:
            return slope
        short = piece.shortfall(other)
        missed = total(n * faces.slope(short, axis) for n, axis in zip(self._normal, faces.axes, strict=True))
        return slope if short is ZERO else slope / larger(1 - missed, 0.25)

    @functools.cached_property
    def _carried(self) -> tuple[Node, Node]:
        """What the flow carries towards the wall, and what the flow and cross diffusion do together."""
        transport, piece = self._transport, self._piece
        velocity = piece.placed(self._name, transport.velocity)
        flowing = total(part * self._normal[n] for n, part in enumerate(velocity)) * symbol(self._name)
        return flowing, flowing - total(self._driven_by(other, cross) for other, cross in transport.cross.items())

    def _driven_by(self, other: str, cross: Cross) -> Node:
        """n·D_uv ∇v."""
        rows, normal = [self._piece.placed(self._name, row) for row in cross.matrix], self._normal
        if cross.is_scalar:
            return rows[0][0] * self._normal_slope(other)
        conormal = [total(entry * n for entry, n in zip(row, normal, strict=True)) for row in rows]
        if gradient := self._piece.gradient(other):
            return total(one * slope for one, slope in zip(conormal, gradient, strict=True))
        across = total(one * n for one, n in zip(conormal, normal, strict=True))
        faces = self._surroundings.faces.get(other, self._faces)
        parts = zip(conormal, normal, faces.axes, strict=True)
        along = total((one - across * n) * faces.slope(self._values[other], axis) for one, n, axis in parts)
        return across * self._normal_slope(other) + along

    @property
    def flowing(self) -> Node:
        return self._in_cell(self._carried[0])

    @functools.cached_property
    def _speed(self) -> Node:
        return self._in_cell(derivatives([self._carried[1]], self._name)[0])

    @functools.cached_property
    def resistance(self) -> Node:
        """d/D. A flow out of the wall helps to carry the wall's value to the cell, and makes it d/(D + d × speed)."""
        depth, system = self._piece.depth(self._name), self._surroundings.calibration.system
        is_driven = self._transport.conducted or any(system.named(name).is_balanced for name in self._transport.cross)
        if not self._faces.species.diffuses and (is_driven or self._faces.species.is_balanced):
            # No slope of its own carries it to the wall, so the cell's value stands for that on the wall.
            return ZERO
        if self._speed is ZERO:
            return depth / self.diffusion
        return depth / (self.diffusion + depth * larger(-self._speed, self._speed * (1 / _MOST_PECLET)))

    @functools.cached_property
    def _sideways(self) -> Node:
        """With a tensor, the flux sets the slope along D n. This leads from there to the point straight ahead."""
        slide = self._piece.slide(self._name)
        if self._is_scalar or slide is ZERO:
            return ZERO
        value, parts = self._values[self._name], zip(self._conormal, self._normal, self._faces.axes, strict=True)
        along = total((one - self._across * n) * self._faces.slope(value, axis) for one, n, axis in parts)
        return -slide * self._in_cell(along)

    def line(self, change: Node = ZERO, softness: Node = ZERO) -> Line:
        """w = u′ + resistance × (F + K), at the cell's value after the step: u′ = u + change + softness × F.

        Taking the later value keeps a step stable, however small the cell and however fast the law.
        """
        weight = ONE if self._speed is ZERO else 1 + self.resistance * larger(self._speed, 0)
        others = self._in_cell(self._carried[1]) + self._sideways
        base = self._values[self._name] + weight * change + self.resistance * others
        return Line(base, self.resistance + weight * softness)
