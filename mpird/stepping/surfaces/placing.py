"""Making graphs of position hold at a surface's own points, where they are sampled beside those of volumes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpird.expressions.graph import Node, constant, substitute, symbol, where
from mpird.lattice.geometry import AXES, Block, Lattice
from mpird.model.surfaces import Surface
from mpird.model.system import System
from mpird.stepping.surfaces.cells import SurfaceCells

Places = Callable[[str], Mapping[str, np.ndarray]]


def surface_at(key: str, system: System) -> Surface | None:
    """The surface on which a key of the config acts, if any."""
    owners = {f"species.{name}": surface for name, surface in system.surfaces.items()}
    owners |= {one.key: one.surface for one in system.bindings if one.surface}
    changes = (one for one in (*system.holds, *system.stimuli) if one.species in system.surfaces)
    owners |= {one.key: system.surfaces[one.species] for one in changes}
    return next((surface for owner, surface in owners.items() if f"{key}.".startswith(f"{owner}.")), None)


def on_side(graph: Node, surface: Surface | None, lattice: Lattice) -> Node:
    """With the position across a surface put in, if that is a side of the lattice."""
    if not (surface and surface.side):
        return graph
    name, side = surface.side
    axis = lattice.axes.index(name)
    place = lattice.origin[axis] + side * lattice.shape[axis] * lattice.spacings[axis]
    return substitute([graph], {name: constant(place)})[0]


def _first_on_its_surface(name: str, system: System) -> str:
    return next(other for other, surface in system.surfaces.items() if surface == system.surfaces[name])


def at_own_places(graph: Node, name: str, system: System) -> Node:
    """A species' graph, with the positions of its own values. `place_fields` gives those."""
    if name not in system.surfaces:
        return graph
    return substitute([graph], {axis: symbol(f"{axis} of {_first_on_its_surface(name, system)}") for axis in AXES})[0]


def where_they_live(graphs: Sequence[Node], names: Sequence[str], system: System) -> list[Node]:
    """Each species' graph, as 0 outside the domains and off its own surface. `surface_fields` gives what it needs."""
    return [
        where(symbol(f"on {_first_on_its_surface(name, system)}"), at_own_places(graph, name, system), 0)
        if name in system.surfaces
        else inside
        for graph, inside, name in zip(graphs, system.only_inside(list(graphs)), names, strict=True)
    ]


def place_fields(system: System, places: Places) -> dict[str, np.ndarray]:
    names = {_first_on_its_surface(name, system) for name in system.surfaces}
    return {f"{axis} of {name}": own for name in names for axis, own in places(name).items()}


def surface_fields(system: System, shown: Callable[[str], np.ndarray], places: Places) -> dict[str, np.ndarray]:
    return place_fields(system, places) | {f"on {name}": shown(name) for name in system.surfaces}


@dataclass(frozen=True)
class SurfacesInBlock:
    """What a solver's `Domains` says of surfaces, for where there is no solver."""

    cells: Mapping[str, SurfaceCells]
    """By species. They are shown, and may reach beyond the block."""
    lattice: Lattice
    block: Block

    def _own(self, name: str) -> SurfaceCells:
        return self.cells[name].only(self.cells[name].are_in(self.block))

    def shown(self, name: str) -> np.ndarray:
        return (own := self._own(name)).dense(own.areas > 0, self.block)

    def places(self, name: str) -> dict[str, np.ndarray]:
        if name not in self.cells:
            return {}
        own = self._own(name)
        columns = zip(self.lattice.axes, own.places(self.lattice).T, strict=True)
        return {axis: own.dense(column, self.block) for axis, column in columns}
