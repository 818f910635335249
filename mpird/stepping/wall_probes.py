"""The solution between the outermost cell centres and a wall that has a value or a flux."""

from collections.abc import Mapping, Sequence

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import constant, substitute
from mpird.methods.plan import Plan
from mpird.model.sampling import sample_at
from mpird.model.system import Species


def towards_walls(
    others: Mapping[str, float], species: Species, position: Sequence[float], time: float, plan: Plan
) -> float:
    """`others` has all species as the cells give them: held level from the last centre on, which suits zero flux."""
    lattice, walls, value = plan.lattice, [], others[species.name]
    for axis, (name, count) in enumerate(zip(lattice.axes, lattice.shape, strict=True)):
        spacing = lattice.spacings[axis]
        cells = (position[axis] - lattice.origin[axis]) / spacing
        for side, beyond in enumerate((0.5 - cells, cells - count + 0.5)):
            is_axis = lattice.symmetry and name == "x" and not side and not lattice.origin[axis]
            if (
                beyond > 0
                and species.diffuses
                and not is_axis
                and not (condition := species.boundary[name, side]).is_plain
            ):
                walls.append((condition, {name: lattice.origin[axis] + side * count * spacing}, beyond, axis))
    # In a corner, a fixed value has the last word.
    for condition, on_wall, beyond, across in sorted(walls, key=lambda wall: wall[0].kind == "value"):
        cell = [lattice.cell_at(axis, place, "") for axis, place in enumerate(position)]
        places = dict(zip(lattice.axes, position, strict=True)) | on_wall
        known = {name: constant(number) for name, number in (places | {**others, species.name: value}).items()}
        (slope,) = derivatives([condition.amount], species.name)
        graphs = substitute([condition.amount, slope, species.transport.along(across)], known)
        amount, slope_there, diffusion = (sample_at(graph, plan.system, lattice, cell, time) for graph in graphs)
        if condition.kind == "value":
            value += min(1.0, 2 * beyond) * (amount - value)
        elif diffusion > 0:
            depth = lattice.spacings[across] / diffusion
            value += beyond * depth * amount / (1 + max(0.0, -slope_there) * depth / 2)
    return value
