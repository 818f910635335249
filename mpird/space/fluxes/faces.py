"""A species' faces, and what the fluxes share that are worked out on them. Each graph is for the face above a cell."""

from collections.abc import Sequence
from typing import Self

from mpird.expressions.graph import ONE, ZERO, Node, larger, replace, substitute, walk, where
from mpird.lattice.geometry import AXES
from mpird.space.cells import beside, divergence, index, inner, state
from mpird.space.fluxes.flux import FieldOf, Setting
from mpird.space.fluxes.means import mean_between
from mpird.space.numbers import COUNT, LENGTH, SPACING, START, VALUE_OFFSET, Numbers


class Faces:
    """Which faces are open to a species, and how far."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.species, self.body = setting, setting.species, setting.body
        self.axes = setting.body.axes

    @property
    def per_content(self) -> Node:
        """What turns a gain per volume of a whole cell into this cell's rise."""
        return self.setting.body.per_volume * self.setting.inverse_capacity

    @staticmethod
    def spacing(axis: int) -> Node:
        return SPACING[AXES[2 - axis]]

    def sides(self, axis: int, kinds: Sequence[str]) -> dict[int, Node]:
        """For the lattice's sides that have these kinds of wall, 1 on the face that is that wall."""
        name = AXES[2 - axis]
        places = {0: index(name) < 0, 1: index(name) > COUNT[name] - 2}
        return {side: place for side, place in places.items() if self.species.boundary[name, side].kind in kinds}

    def shut(self, opening: Node, axis: int, kinds: Sequence[str]) -> Node:
        result = opening
        for is_wall in self.sides(axis, kinds).values():
            result = where(is_wall, ZERO, result)
        return inner(opening, result)

    def link(self, axis: int) -> Node:
        """The share that is open to diffusion. A wall's own flux is added apart."""
        return self.shut(self.body.face(axis), axis, ("zero-flux", "flux", "outflow"))

    def passage(self, axis: int) -> Node:
        """The share that is open to a flow."""
        return self.shut(self.body.passage(axis), axis, ("zero-flux", "flux"))

    def slope(self, values: Node, axis: int, opening: Node | None = None) -> Node:
        """A field's slope at a cell's centre: the mean over the cell's two links, weighed by how open they are."""
        opening = opening or self.link(axis)
        rise, both = opening * (beside(values, axis) - values), opening + beside(opening, axis, -1)
        return where(both, (rise + beside(rise, axis, -1)) / (both * self.spacing(axis)), 0)


class FaceFlux(Faces):
    """A subclass gives `inflows` and `emptying_rate`. It serves every method, and every kind of wall."""

    radius = 1
    conductance = ONE
    most_damped = 0.0
    fastest = 0.0

    def inflows(self, field: int, fields: FieldOf) -> dict[int, Node]:
        """What enters a cell through the face above it along each axis, per time and volume of a whole cell."""
        raise NotImplementedError

    def emptying_rate(self, field: int, fields: FieldOf) -> Node:
        """The rate at which it can empty a cell. A step must not be longer than 1 over the sum of these."""
        raise NotImplementedError

    def rate(self, field: int, fields: FieldOf) -> Node:
        return self.per_content * divergence(self.inflows(field, fields))

    def numbers(self, fraction: float) -> Numbers:
        return {}

    def stepped(self, field: int, fields: FieldOf) -> Node:
        return state(field) + LENGTH * self.rate(field, fields)

    def for_part_step(self) -> Self:
        return self

    @staticmethod
    def at(graphs: Sequence[Node], values: dict[str, Node]) -> list[Node]:
        """With the species and the time put in."""
        return substitute(graphs, values | {"t": START + VALUE_OFFSET})

    def on_face(self, diffusion: Node, axis: int, fields: FieldOf) -> list[Node]:
        """A D's mean between the two cells' values, at the position of the cell below and of the cell above."""
        ends = {}
        for name, field in fields.items():
            pair = state(field), beside(state(field), axis)
            found = list(pair)
            # A ghost mirrors its cell about the wall's value, and only the half cell up to the wall conducts.
            for side, is_wall in self.sides(axis, ["value"]).items():
                found[side] = inner(pair[side], where(is_wall, 0.5 * (pair[0] + pair[1]), pair[side]))
            ends[name] = found[0], found[1]
        loads = {node: beside(node, axis) for node in walk([diffusion]) if node.operation == "load"}
        means = [mean_between(graph, ends) for graph in (diffusion, *replace([diffusion], loads))]
        return [larger(mean, 0) for mean in self.at(means, {})]
