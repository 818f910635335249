"""A body is the space that some species fill, with the way in which its wall is laid on the cells.

Most walls cut cells. A wall with a fixed value does not: the cells whose centres are inside stay whole, and a link that
meets the wall at θ of its length conducts 1/θ times as well. The cells just beyond are *held* at the wall's value.
"""

from dataclasses import dataclass

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import Node
from mpird.lattice.geometry import Lattice
from mpird.model.compartments import both
from mpird.model.system import Species, System
from mpird.space.calibration import Calibration


@dataclass(frozen=True)
class Body:
    """Its graphs are conditions, where None is everywhere."""

    extent: Node | None
    cut: Node | None
    """The shape whose walls cut cells."""
    free: Node | None
    """The shape whose walls have a fixed value."""
    has_membranes: bool
    media: tuple[Node, ...]
    """The varying diffusion coefficients that slivers must bear, as shares of the largest."""


def _either(one: Node, other: Node) -> Node:
    return Node("maximum", one, other)


def partners(name: str, system: System) -> list[Species]:
    pairs = ((one.giver, one.taker) for one in system.membranes)
    return [system.named(pair[1 - pair.index(name)]) for pair in pairs if name in pair]


def is_outer_only(species: Species) -> bool:
    """Whether its wall's condition is the lattice's, and so holds on the lattice's domain alone."""
    return species.wall.key.startswith("lattice")


def _is_fixed(species: Species, system: System, lattice: Lattice) -> bool:
    """Whether the wall has a value, or a flux that pulls towards one faster than diffusion crosses a cell."""
    wall, scope = species.wall, system.scope
    if not species.moves or wall.kind != "flux":
        return species.moves and wall.kind == "value"
    (slope,) = derivatives([wall.amount], species.name)
    others = [one.wall.amount for one in system.species if one is not species and one.moves]
    is_alone = scope.variables(wall.amount) & set(system.names) == {species.name}
    is_alone &= not any(species.name in scope.variables(amount) for amount in others)
    if not (is_alone and scope.is_constant(slope) and isinstance(species.diffusion, float) and species.diffusion):
        return False
    return -scope.value(slope, wall.key) * lattice.spacing > species.diffusion


def medium_of(species: Species, calibration: Calibration) -> Node | None:
    """A D that varies with position alone, relative to the largest, so that single precision cannot underflow."""
    if not isinstance(species.diffusion, Node) or species.transport.tensor or species.transport.is_changing:
        return None
    return species.diffusion / (calibration.largest_diffusion or 1.0)


def body_of(species: Species, calibration: Calibration) -> Body:
    system = calibration.system
    mates = [one for one in system.species if one.domain is species.domain]
    media = tuple(dict.fromkeys(filter(None, (medium_of(one, calibration) for one in mates))))
    cut, free = species.domain, None
    if _is_fixed(species, system, calibration.lattice):
        cut, free = species.own_domain, system.domain
        if species.own_domain is not None and not is_outer_only(species):
            # Its own edge is fixed too, but for where a membrane lies.
            cut, reach = None, species.own_domain
            for beyond in filter(None, (one.own_domain for one in partners(species.name, system))):
                cut, reach = both(cut, _either(species.own_domain, 1 - beyond)), _either(reach, beyond)
            free = both(system.domain, reach)
    return Body(species.domain, cut, free, any(partners(one.name, system) for one in mates), media)
