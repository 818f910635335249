"""A body is the space that some species fill. Its wall cuts cells, in the same way whatever holds on it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpird.expressions.graph import Node, symbols
from mpird.model.species import Species
from mpird.model.system import System

if TYPE_CHECKING:
    from mpird.space.calibration import Calibration


@dataclass(frozen=True)
class Body:
    extent: Node | None
    """A condition, or None for everywhere."""
    has_membranes: bool
    has_laws: bool
    """Whether anything crosses its wall. If so, a cell centred outside holds the wall's value, and is not shown."""
    media: tuple[Node, ...]
    """The varying diffusion coefficients that slivers must bear, as shares of the largest."""


def partners(name: str, system: System) -> list[Species]:
    """For each of a species' membranes, a species on the far side."""
    ends = (system.named(end) for one in system.membranes if name in one.signs for end in (one.giver, one.taker))
    return [end for end in ends if end.own_domain is not system.named(name).own_domain]


def _is_lined(species: Species, system: System) -> bool:
    """Whether a species may meet those of a surface on its curved wall."""
    bindings = (one for one in system.bindings if one.surface and not one.surface.side)
    is_bound = any(species.name in (*one.signs, *symbols(one.flux)) for one in bindings)
    return species.domain is not None and (is_bound or not symbols(species.wall.amount).isdisjoint(system.surfaces))


def medium_of(species: Species, calibration: Calibration) -> Node | None:
    """A D that varies with position alone, relative to the largest, so that single precision cannot underflow."""
    if not isinstance(species.diffusion, Node) or species.transport.tensor or species.transport.is_changing:
        return None
    return species.diffusion / (calibration.largest_diffusion or 1.0)


def body_of(species: Species, calibration: Calibration) -> Body:
    system = calibration.system
    mates = [one for one in system.species if one.domain is species.domain and not one.surface]
    media = tuple(dict.fromkeys(filter(None, (medium_of(one, calibration) for one in mates))))
    has_membranes = any(partners(one.name, system) or _is_lined(one, system) for one in mates)
    has_laws = has_membranes or any(one.moves and not one.wall.is_plain for one in mates)
    return Body(species.domain, has_membranes, has_laws and species.domain is not None, media)
