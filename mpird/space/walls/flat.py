"""The sides of the lattice, as pieces of wall."""

from collections.abc import Iterator, Sequence

import numpy as np

from mpird.expressions.graph import Node, constant, substitute, where
from mpird.model.boundaries import SIDES
from mpird.model.surfaces import Surface
from mpird.space.cells import AXIS_OF, beside, centre, index
from mpird.space.numbers import COUNT, ORIGIN, SPACING
from mpird.space.shapes.cutout import Cutout
from mpird.space.shapes.sheets import sheet_of
from mpird.space.walls.bindings import bindings_led_by, covered
from mpird.space.walls.laws import wall_transfers
from mpird.space.walls.pieces import Laws, Piece, Surroundings


class Side(Piece):
    """One side, for the species of one body. The wall is half a cell from the centres beside it."""

    holds_values = False

    def __init__(self, surroundings: Surroundings, axis: str, side: int, members: Sequence[str]) -> None:
        self._surroundings, self.axis, self.side = surroundings, axis, side
        self.label, self.members = f"{axis}_{SIDES[side]}", members
        self.is_beside = Node("equal", index(axis), side * (COUNT[axis] - 1))
        conditions = {name: surroundings.faces[name].species.boundary[axis, side] for name in members}
        fluxes, values = (
            {name: self.placed(name, [one.amount])[0] for name, one in conditions.items() if one.kind == kind}
            for kind in ("flux", "value")
        )
        self._body, self.covers = surroundings.bodies[members[0]], []
        self.place: Surface = Surface(None, (axis, side), self._body.body.extent)
        bindings = bindings_led_by(members, (axis, side), surroundings.calibration.system)
        bound = (covered(self, one, self.placed("", [one.flux])[0], surroundings, values) for one in bindings)
        self.laws = Laws([*wall_transfers(fluxes), *bound], values)

    def areas_in(self, cutout: Cutout) -> np.ndarray:
        return sheet_of(cutout, self.place).areas

    def on_face(self, above: Node) -> Node:
        """A graph of the face above a cell, on this side's faces and 0 elsewhere."""
        return where(self.is_beside, above if self.side else beside(above, AXIS_OF[self.axis], -1), 0)

    def area(self, name: str) -> Node:
        return self.on_face(self._body.face(AXIS_OF[self.axis]) / SPACING[self.axis])

    def depth(self, name: str) -> Node:
        return 0.5 * SPACING[self.axis]

    def normal(self, name: str, axis: int) -> Node:
        return constant((2 * self.side - 1) if axis == AXIS_OF[self.axis] else 0)

    def placed(self, name: str, graphs: Sequence[Node]) -> list[Node]:
        axes = self._surroundings.calibration.lattice.axes
        places = {axis: centre(axis, index(axis)) for axis in axes} | {f"i{axis}": index(axis) for axis in axes}
        places[self.axis] = ORIGIN[self.axis] + self.side * COUNT[self.axis] * SPACING[self.axis]
        return substitute([*map(self._surroundings.statics.with_files, graphs)], places)


def sides(surroundings: Surroundings) -> Iterator[Side]:
    bodies = dict.fromkeys(faces.body for faces in surroundings.faces.values())
    for axis in surroundings.calibration.lattice.axes[::-1]:
        for side in (0, 1):
            for body in bodies:
                members = [name for name, faces in surroundings.faces.items() if faces.body is body]
                yield Side(surroundings, axis, side, members)
