"""The values of ghost cells behind walls with a fixed value or a flux.

A wall lies on a cell face, and `state` here is the cell that a ghost mirrors. Ghosts are filled
along x, then y, then z, so a y wall also extends x's ghosts into the corners.
"""

from mpird.expressions.graph import ONE, Node, constant, substitute, where
from mpird.lattice.geometry import AXES
from mpird.model.system import Species
from mpird.space.cells import centre, index, state
from mpird.space.numbers import COUNT, FLUX_OFFSET, ORIGIN, SPACING, START, VALUE_OFFSET, resistance
from mpird.space.statics import Statics


def _at_index(graph: Node, axis: str, cell: Node) -> Node:
    return substitute([graph], {axis: centre(axis, cell), f"i{axis}": cell})[0]


def _beside(graph: Node, axis: str, species: Species, extrapolate: bool) -> Node:
    """A wall's expression along another axis, which is never evaluated outside the lattice."""
    cell, count = index(axis), COUNT[axis]
    low, high = (species.boundary[axis, side] for side in (0, 1))
    if low.kind == "periodic":
        return _at_index(graph, axis, cell - count * Node("floor", (cell + 0.5) / count))
    below, above = cell < 0, cell > count - 1
    mirror = where(below, -1 - cell, where(above, 2 * count - 1 - cell, cell))
    mirrored = _at_index(graph, axis, mirror)
    if not extrapolate or (low.is_plain and high.is_plain) or mirrored is graph:
        return mirrored
    # A value that slopes into a corner goes on sloping, or the corner would be of first order.
    pivot = where(below, mirror if low.is_plain else -0.5, where(above, mirror if high.is_plain else count - 0.5, cell))
    return 2 * _at_index(graph, axis, pivot) - mirrored


def ghost(species: Species, field: int, conductance: Node, axis: str, side: int, statics: Statics) -> Node:
    condition = species.boundary[axis, side]
    if condition.is_plain:
        return state(field)
    count = COUNT[axis]
    wall = ORIGIN[axis] + side * count * SPACING
    time = START + (VALUE_OFFSET if condition.kind == "value" else FLUX_OFFSET)
    nearest = count - 1 if side else constant(0)
    amount = substitute([statics.with_files(condition.amount)], {axis: wall, f"i{axis}": nearest, "t": time})[0]
    for other in AXES:
        if other != axis and (other, 0) in species.boundary:
            amount = _beside(amount, other, species, condition.kind == "value" and other < axis)
    if condition.kind == "value":
        return 2 * amount - state(field)
    # The slope that carries the flux, over the distance from the mirror cell.
    cells_apart = 2 * (index(axis) - count) + 1 if side else -2 * index(axis) - 1
    rise = cells_apart * (amount * resistance(field))
    if conductance is not ONE:
        rise = where(conductance, rise / conductance, 0)
    return state(field) + rise
