"""The solution between the outermost cell centres and a wall that has a value or a flux."""

from collections.abc import Sequence

from mpird.expressions.graph import Node, constant, substitute
from mpird.methods.plan import Plan
from mpird.model.sampling import sample_at
from mpird.model.system import Species


def towards_walls(value: float, species: Species, position: Sequence[float], time: float, plan: Plan) -> float:
    """`value` is interpolated from the cells, and held level from the last centre on, which suits zero flux."""
    lattice, walls = plan.lattice, []
    for axis, (name, count) in enumerate(zip(lattice.axes, lattice.shape, strict=True)):
        cells = (position[axis] - lattice.origin[axis]) / lattice.spacing
        for side, beyond in enumerate((0.5 - cells, cells - count + 0.5)):
            if beyond > 0 and species.diffuses and not (condition := species.boundary[name, side]).is_plain:
                walls.append((condition, {name: lattice.origin[axis] + side * count * lattice.spacing}, beyond))
    # In a corner, a fixed value has the last word.
    for condition, on_wall, beyond in sorted(walls, key=lambda wall: wall[0].kind == "value"):
        cell = [lattice.cell_at(axis, place, "") for axis, place in enumerate(position)]
        places = dict(zip(lattice.axes, position, strict=True)) | on_wall
        (there,) = substitute([condition.amount], {name: constant(place) for name, place in places.items()})
        amount, diffusion = sample_at(there, plan.system, lattice, cell, time), species.diffusion
        if condition.kind == "value":
            value += min(1.0, 2 * beyond) * (amount - value)
        elif local := sample_at(diffusion, plan.system, lattice, cell) if isinstance(diffusion, Node) else diffusion:
            value += beyond * lattice.spacing * amount / local
    return value
