"""What every kind of wall provides. Axes are those of `cells`, so x is always 2."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpird.expressions.graph import ONE, ZERO, Node
from mpird.model.membranes import Membrane
from mpird.space.calibration import Calibration
from mpird.space.fluxes.faces import Faces
from mpird.space.shapes.cutout import Cutout
from mpird.space.shapes.fields import BodyFields
from mpird.space.statics import Statics
from mpird.space.walls.laws import Transfer, Values


@dataclass(frozen=True)
class Surroundings:
    """What walls are built from."""

    calibration: Calibration
    statics: Statics
    faces: Mapping[str, Faces]
    """Of each species that moves in a volume."""
    fields: Mapping[str, int]
    bodies: Mapping[str, BodyFields]
    inverse_capacities: Mapping[str, Node]

    def per_content(self, name: str) -> Node:
        """What turns a gain per volume of a whole cell into a cell's rise."""
        return self.bodies[name].per_volume * self.inverse_capacities[name]


class Laws(NamedTuple):
    """Their graphs are of the species' symbols and t. Position has been put in."""

    transfers: Sequence[Transfer]
    values: Values
    """Of the species whose value on the wall is fixed."""


class Piece:
    """A wall, as graphs that describe its piece in each cell. Fields are asked for only when their graphs are."""

    label: str
    """What `inflow` calls it: a side such as x_low, or wall. A membrane has none."""
    members: Sequence[str]
    """The moving species that end at this wall. Others pass it, and have their cells' values on it."""
    laws: Laws
    holds_values = True
    """Whether the piece brings about its fixed values. If not, ghosts do."""
    place: Hashable
    """Equal places mean equal `areas_in`."""
    covers: list[tuple[Membrane, Node]]
    """Its bindings, each with the static field that says on what share of its area it acts."""

    def areas_in(self, cutout: Cutout) -> np.ndarray:
        """Its own area in each cell, per volume of a whole one, in least spacings."""
        raise NotImplementedError

    def area(self, name: str) -> Node:
        """The area on which a cell's flux acts, per volume of a whole cell. It is 0 where there is no piece."""
        raise NotImplementedError

    def depth(self, name: str) -> Node:
        """From the cell's value to the wall. It is never negative."""
        raise NotImplementedError

    def normal(self, name: str, axis: int) -> Node:
        """A component of the unit vector that points out of a member's domain."""
        raise NotImplementedError

    def placed(self, name: str, graphs: Sequence[Node]) -> list[Node]:
        """The graphs with position put in, at the point where a member's value on the wall is."""
        raise NotImplementedError

    def slide(self, name: str) -> Node:
        """1 if that point is straight ahead of the cell's centre, and 0 if it lies where D n points."""
        return ONE

    def amount_of(self, one: Transfer) -> Node:
        """A transfer's law, with every member's value taken at one point of the wall."""
        return one.amount

    def is_on_wall(self, name: str) -> Node:
        """1 in the cells whose centres are beyond the wall. Each holds the value on the wall."""
        return ZERO

    def shortfall(self, name: str) -> Node:
        """How far short of its centre such a cell's value lies."""
        return ZERO

    def gradient(self, name: str) -> list[Node] | None:
        """A species' gradient along the lattice's axes, where the slopes between cells would be wrong."""
        return None

    def conducted_past(self, name: str) -> Node:
        """What `passed_on` lacks for cross diffusion by a tensor."""
        return ZERO

    def passed_on(self, name: str, flowing: Node, diffusions: Values, values: Values) -> Node:
        """What a cell gains beyond its own flux, per volume of a whole one, because its neighbours overhang the wall.

        `flowing` is what a flow carries towards the wall, and `diffusions` has each species' D across it. `values`
        has the time, and the values that the species would have on the wall if nothing crossed it.
        """
        return ZERO
