"""The fast path for the sides of the lattice: ghost cells that stand for a fixed value, or for a linear flux.

A wall lies on a cell face, and `state` here is the cell that a ghost mirrors. Ghosts are filled
along x, then y, then z, so a y wall also extends x's ghosts into the corners.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mpird.expressions.graph import ONE, Node, constant, substitute, symbols, where
from mpird.lattice.geometry import AXES
from mpird.model.species import Species
from mpird.space.cells import centre, index, state
from mpird.space.numbers import COUNT, FLUX_OFFSET, ORIGIN, SPACING, START, VALUE_OFFSET, resistance
from mpird.space.statics import Statics
from mpird.space.walls.balance import Balance, Line, gains
from mpird.space.walls.laws import wall_transfers


def _at_index(graph: Node, axis: str, cell: Node) -> Node:
    return substitute([graph], {axis: centre(axis, cell), f"i{axis}": cell})[0]


def _beside(graph: Node, axis: str, species: Species, sloping: Sequence[str]) -> Node:
    """A wall's expression along another axis, which is never evaluated outside the lattice.

    `sloping` are the kinds of wall on that axis whose ghosts go on sloping, as this wall's value then must.
    """
    cell, count = index(axis), COUNT[axis]
    low, high = (species.boundary[axis, side] for side in (0, 1))
    if low.kind == "periodic":
        return _at_index(graph, axis, cell - count * Node("floor", (cell + 0.5) / count))
    below, above = cell < 0, cell > count - 1
    mirror = where(below, -1 - cell, where(above, 2 * count - 1 - cell, cell))
    mirrored = _at_index(graph, axis, mirror)
    if not (low.kind in sloping or high.kind in sloping) or mirrored is graph:
        return mirrored
    # A value that slopes into a corner goes on sloping, or the corner would be of first order.
    first, last = (end if wall.kind in sloping else mirror for wall, end in ((low, -0.5), (high, count - 0.5)))
    pivot = where(below, first, where(above, last, cell))
    return 2 * _at_index(graph, axis, pivot) - mirrored


def _amount(species: Species, axis: str, side: int, statics: Statics, is_tilted: bool) -> Node:
    condition, count = species.boundary[axis, side], COUNT[axis]
    wall = ORIGIN[axis] + side * count * SPACING[axis]
    time = START + (VALUE_OFFSET if condition.kind == "value" else FLUX_OFFSET)
    nearest = count - 1 if side else constant(0)
    amount = substitute([statics.with_files(condition.amount)], {axis: wall, f"i{axis}": nearest, "t": time})[0]
    for other in AXES:
        if other != axis and (other, 0) in species.boundary:
            sloping = ["value", *["flux"] * is_tilted] if condition.kind == "value" and other < axis else []
            amount = _beside(amount, other, species, sloping)
    return amount


class Ghosted(NamedTuple):
    species: Species
    conductance: Node
    inside: Node
    is_tilted: bool
    """Whether its ghosts carry a wall's flux."""


def ghosts(
    moving: Sequence[Ghosted], fields: Mapping[str, int], axis: str, side: int, statics: Statics
) -> dict[str, Node]:
    """By species, those that are more than a copy."""
    values, result, fluxes = {name: state(field) for name, field in fields.items()}, {}, {}
    for species, _, _, is_tilted in moving:
        if (kind := species.boundary[axis, side].kind) == "value":
            result[species.name] = 2 * _amount(species, axis, side, statics, is_tilted) - values[species.name]
        elif kind == "flux" and is_tilted:
            fluxes[species.name] = _amount(species, axis, side, statics, is_tilted)
    cells_apart = 2 * (index(axis) - COUNT[axis]) + 1 if side else -2 * index(axis) - 1
    tilted = {one.species.name: one for one in moving if one.species.name in fluxes}

    def rise(name: str, flux: Node) -> Node:
        """Over the distance from the mirror cell, by the slope that carries a flux."""
        conductance, plain = tilted[name].conductance, cells_apart * (flux * resistance(fields[name], axis))
        return plain if conductance is ONE else where(conductance, plain / conductance, 0)

    if symbols(*fluxes.values()) & values.keys():
        # The wall is halfway. As the rate grows, this tends to the ghost of a fixed value, and so stays stable.
        transfers = wall_transfers(fluxes)
        lines = {name: Line(values[name], rise(name, constant(0.5))) for name in fluxes}
        gained = gains(transfers, Balance(transfers, lines, values).fluxes())
        fluxes = {name: where(tilted[name].inside, gain, 0) for name, gain in gained.items()}
    return result | {name: values[name] + rise(name, flux) for name, flux in fluxes.items()}
