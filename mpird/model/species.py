"""One species' equation, c ∂u/∂t = transport + f, with its walls and its domain."""

import functools
from dataclasses import dataclass

from mpird.expressions.graph import ZERO, Node
from mpird.model.boundaries import Condition, Face
from mpird.model.surfaces import Surface
from mpird.model.transport import Transport


@dataclass(frozen=True)
class Species:
    name: str
    transport: Transport
    production: Node
    """f, with the terms of [[reactions]]."""
    initial: Node
    noise: Node
    boundary: dict[Face, Condition]
    roots: tuple[tuple[Node, Node], ...]
    """The argument of each root in its reaction and noise, and the condition that this has been taken as 0."""
    own_domain: Node | None
    domain: Node | None
    """Its own, within the lattice's."""
    wall: Condition
    """On that domain's edge."""
    surface: Surface | None = None
    """With one, its values are amounts per area, and it has no domain."""
    tallies: str = ""
    """For a hidden species of `tallies.py`, the one whose cells it shares."""

    @property
    def is_balanced(self) -> bool:
        return self.transport.capacity is ZERO

    @functools.cached_property
    def reaction(self) -> Node:
        """f/c, the rate at which its kinetics change it. A species in balance has no such rate."""
        return ZERO if self.is_balanced else self.production / self.transport.capacity

    @property
    def diffusion(self) -> float | Node:
        return self.transport.diffusion

    @property
    def diffuses(self) -> bool:
        return self.diffusion != 0

    @property
    def moves(self) -> bool:
        return self.diffuses or bool(self.transport.velocity or self.transport.cross)

    @property
    def conditions(self) -> list[Condition]:
        """On all its walls, if it can reach them."""
        return [*self.boundary.values(), self.wall] if self.moves and not self.surface else []
