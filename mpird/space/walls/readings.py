"""What a run reports of its walls: what crosses them, and the values on them. Both come from the step's own graphs."""

import math

from mpird.expressions.graph import ZERO, Node, total, where
from mpird.space.cells import AXIS_OF, beside, inner, state
from mpird.space.fluxes.conduction import Driven
from mpird.space.fluxes.faces import FaceFlux
from mpird.space.fluxes.links import rise
from mpird.space.numbers import LARGEST_DIFFUSION, LENGTH, diffusion_of
from mpird.space.shapes.bodies import medium_of
from mpird.space.space import Space
from mpird.space.walls.flat import Side
from mpird.space.walls.laws import Values
from mpird.space.walls.pieces import Piece


def _through_ghosts(space: Space, side: Side, name: str) -> Node:
    """What enters the cells beside a side by their links to its ghosts."""
    surroundings, axis, field = space.walls.surroundings, AXIS_OF[side.axis], space.field_of[name]
    faces, calibration, place = surroundings.faces[name], surroundings.calibration, list(space.field_of).index(name)
    parts = []
    for flux in space.fluxes_for(True)[place]:
        if isinstance(flux, FaceFlux):
            parts.append(flux.inflows(field, space.field_of)[axis])
        else:
            medium = medium_of(faces.species, calibration)
            diffusion = LARGEST_DIFFUSION if medium else diffusion_of(place, axis - faces.axes[0])
            values = flux.potential(field, space.field_of) if isinstance(flux, Driven) else state(field)
            parts.append(diffusion / faces.spacing(axis) ** 2 * faces.body.face(axis, medium) * rise(values, axis))
    return (2 * side.side - 1) * side.on_face(total(parts)) * faces.body.per_volume


def inflow(space: Space, name: str, through: str | None, changes: Values, undone: Node) -> Node:
    """What one wall, or all, bring of a species into each cell, per time and volume. `changes` is as for `Walls.rises`.

    `undone` is the part of its kinetics that a fixed value makes good at once. Where it is not finite, it counts as 0.
    """
    walls = space.walls
    sides = (side for side in walls.sides if name in side.members and through in (None, side.label))
    own = (one for one in walls.rises(changes) if one.name == name and through in (None, *one.through))
    # What a surface's own reaction makes comes from no other species.
    is_on_surface = name in walls.surroundings.calibration.system.surfaces
    rises = (one.amount for one in own if len(one.through) > 1 or not is_on_surface)
    near = total(rises) * (1 / LENGTH)
    if through in (None, "wall") and undone is not ZERO:
        near = near - where(Node("abs", undone) < math.inf, undone, 0)
    near = near / space.inverse_capacities[name]
    return space.within(name, inner(ZERO, near) + total(_through_ghosts(space, side, name) for side in sides))


def _value_on(space: Space, piece: Piece, name: str) -> Node:
    """A member's value on a piece of wall, when LENGTH and the offsets in time are 0."""
    walls, own = space.walls, state(space.field_of[name])
    if isinstance(piece, Side) and not walls.surroundings.calibration.system.has_source_walls:
        return 0.5 * (own + beside(own, AXIS_OF[piece.axis], 2 * piece.side - 1))
    balance, fluxes = walls.at_once(piece)
    return balance.values(fluxes)[name]


def values_on_walls(space: Space) -> dict[tuple[Piece, str], Node]:
    """By piece and species. A side with zero flux needs none, unless its species' transport can slope up to it."""
    walls, system = space.walls, space.walls.surroundings.calibration.system
    found: dict[tuple[Piece, str], Node] = {}
    for side in walls.sides:
        for species in map(system.named, side.members):
            condition = species.boundary[side.axis, side.side]
            is_bound = any(species.name in binding.signs for binding, _ in side.covers)
            if is_bound or not condition.is_plain or (condition.kind == "zero-flux" and species.transport.is_general):
                found[side, species.name] = _value_on(space, side, species.name)
    for piece in (*walls.curved, *walls.membranes):
        for name in piece.members:
            # Probes will need these fields, and none can be added later.
            piece.outline(name)
            found[piece, name] = _value_on(space, piece, name)
    return found
