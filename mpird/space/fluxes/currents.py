"""The current of a species in balance, such as the flow that a pressure drives. Other species may ride on it."""

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import Node, larger, substitute, where
from mpird.lattice.geometry import AXES
from mpird.space.cells import beside, centre, index, inner, state
from mpird.space.fluxes.flux import FieldOf
from mpird.space.fluxes.tensor import Tensor
from mpird.space.numbers import COUNT, ORIGIN, SPACING


class Current(Tensor):
    """−D∇v through the face above a cell, as the balance of v itself has it.

    Its divergence is then zero in each cell to the solver's accuracy, at walls and at jumps in D too. A slope of v
    times a coefficient at the face would not be, and would make matter pile up.
    """

    def _entering(self, axis: int, side: int, fields: FieldOf) -> Node:
        """A side's flux, in the cell beside it. The law is taken as linear on the way from there to the wall."""
        name, along, statics = self.species.name, AXES[2 - axis], self.setting.statics
        law = statics.with_files(self.species.boundary[along, side].amount)
        pull = larger(-derivatives([law], name)[0], 0) * (0.5 * SPACING[along])
        places = {one: centre(one, index(one)) for one in AXES} | {f"i{one}": index(one) for one in AXES}
        places[along] = ORIGIN[along] + side * COUNT[along] * SPACING[along]
        (flux,) = substitute([law / (1 + where(pull, pull / self._entry(axis, axis), 0))], places)
        return self.at([flux], {own: state(field) for own, field in fields.items()})[0]

    def upwards(self, axis: int, fields: FieldOf) -> Node:
        """Per area of the face's open part."""
        inflow, opening = self.inflows(fields[self.species.name], fields)[axis], self.body.passage(axis)
        plain = result = where(opening, inflow * (-self.spacing(axis) / opening), 0)
        for side, is_wall in self.sides(axis, ["flux"]).items():
            entering = self._entering(axis, side, fields)
            result = where(is_wall, -entering if side else beside(entering, axis), result)
        return inner(plain, result)
