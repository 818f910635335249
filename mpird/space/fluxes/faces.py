"""What the fluxes share that are worked out face by face in every step. Each graph is for the face above a cell."""

from collections.abc import Sequence
from typing import Self

from mpird.expressions.graph import ONE, ZERO, Node, substitute, where
from mpird.lattice.geometry import AXES
from mpird.space.cells import index, inner, state
from mpird.space.fluxes.flux import FieldOf, Setting
from mpird.space.numbers import COUNT, LENGTH, SPACING, START, VALUE_OFFSET, Numbers


class FaceFlux:
    """A subclass gives `rate` and `load`. It serves every method."""

    radius = 1
    conductance = ONE
    most_damped = 0.0
    fastest = 0.0

    def __init__(self, setting: Setting) -> None:
        self.setting, self.species, self.body = setting, setting.species, setting.body
        self.axes = setting.body.axes

    def rate(self, field: int, fields: FieldOf) -> Node:
        raise NotImplementedError

    def emptying_rate(self, field: int, fields: FieldOf) -> Node:
        """The rate at which it can empty a cell. A step must not be longer than 1 over the sum of these."""
        raise NotImplementedError

    def numbers(self, fraction: float) -> Numbers:
        return {}

    def stepped(self, field: int, fields: FieldOf) -> Node:
        return state(field) + LENGTH * self.rate(field, fields)

    def for_part_step(self) -> Self:
        return self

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

    @staticmethod
    def at(graphs: Sequence[Node], values: dict[str, Node]) -> list[Node]:
        """With the species and the time put in."""
        return substitute(graphs, values | {"t": START + VALUE_OFFSET})
