"""Where the species of a surface meet those of a volume.

A binding is one more transfer of the wall that its surface lies on, so it is solved together with that wall's other
laws. Which walls those are is known only once the cells are cut. So each wall that it may lie on gets the transfer,
times the share of its own area that the surface covers.
"""

import functools
from collections.abc import Collection, Hashable, Iterator, Sequence

import numpy as np

from mpird.expressions.graph import Node, symbols, where
from mpird.model.boundaries import Face
from mpird.model.membranes import Membrane
from mpird.model.species import Species
from mpird.model.surfaces import Surface
from mpird.model.system import System
from mpird.space.cells import static
from mpird.space.numbers import LEAST_SPACING
from mpird.space.shapes.cutout import Cutout
from mpird.space.shapes.sheets import sheet_of
from mpird.space.shapes.surface_fields import SurfaceFields
from mpird.space.walls.laws import Transfer
from mpird.space.walls.pieces import Laws, Piece, Surroundings


def reaching(binding: Membrane, system: System) -> list[Species]:
    """The species of volumes that a binding changes or reads. Those that move come first."""
    names = dict.fromkeys([*binding.signs, *(name for name in system.names if name in symbols(binding.flux))])
    return sorted((one for one in map(system.named, names) if not one.surface), key=lambda one: not one.moves)


def transfer_of(one: Membrane, flux: Node, surroundings: Surroundings, fixed: Collection[str] = ()) -> Transfer:
    """A species that is constant, or `fixed` on the wall, gives and takes without changing."""
    unchanged = {*fixed, *surroundings.calibration.system.constant_species}
    return Transfer(flux, {name: sign for name, sign in one.signs.items() if name not in unchanged}, [*one.signs])


def covered(
    piece: Piece, binding: Membrane, flux: Node, surroundings: Surroundings, fixed: Collection[str] = ()
) -> Transfer:
    """A binding as a piece's transfer. Its `flux` has position put in."""
    surface = binding.surface
    assert surface

    def compute(cutout: Cutout) -> np.ndarray:
        areas = piece.areas_in(cutout)
        shares = np.divide(sheet_of(cutout, surface).areas, areas, out=np.zeros(areas.shape), where=areas > 0)
        return np.minimum(shares, 1)

    cover = static(surroundings.statics.computed((piece.place, surface, "cover"), compute, is_for_walls=True))
    piece.covers.append((binding, cover))
    return transfer_of(binding, where(cover, cover * flux, 0), surroundings, fixed)


def bindings_led_by(names: Collection[str], side: Face | None, system: System) -> list[Membrane]:
    """Those on a side of the lattice, or else on curved surfaces, whose first species of a volume is one of these."""
    own = (one for one in system.bindings if one.surface and one.surface.side == side)
    return [one for one in own if reaching(one, system)[0].name in names and (side or not spanned(one, system))]


def spanned(binding: Membrane, system: System) -> tuple[str, str] | None:
    """Two moving species that a binding joins across its surface, as a transporter does, if it has such."""
    places = {one.own_domain: one.name for one in reversed(reaching(binding, system)) if one.moves}
    names = list(places.values())
    return (names[-1], names[-2]) if len(names) > 1 and binding.surface and not binding.surface.side else None


class Sheet(Piece):
    """The parts of a surface that lie on no wall of a binding's species. Those have their cells' values there."""

    label, members = "", ()

    def __init__(self, surroundings: Surroundings, binding: Membrane, walls: Sequence[Piece]) -> None:
        system, surface = surroundings.calibration.system, binding.surface
        assert surface
        self._surface: Surface = surface
        self._walls, self.covers = walls, []
        self._bodies = tuple(dict.fromkeys(surroundings.bodies[one.name].body for one in reaching(binding, system)))
        self.place: Hashable = (surface, self._bodies, tuple(wall.place for wall in walls))
        self._area = static(surroundings.statics.computed((self.place, "area"), self.areas_in, is_for_walls=True))
        fields = next(one for one in surroundings.bodies.values() if getattr(one, "surface", None) == surface)
        assert isinstance(fields, SurfaceFields)
        self.laws = Laws([covered(self, binding, fields.placed([binding.flux])[0], surroundings)], {})

    def areas_in(self, cutout: Cutout) -> np.ndarray:
        areas = sheet_of(cutout, self._surface).areas
        for body in self._bodies:
            areas = areas * cutout.filling(body).is_live
        return functools.reduce(lambda left, wall: left * (wall.areas_in(cutout) == 0), self._walls, areas)

    def area(self, name: str) -> Node:
        return self._area * (1 / LEAST_SPACING)


def lies_on_edge(binding: Membrane, species: Species) -> bool:
    """Whether the config alone shows that a species' curved walls hold all of a binding's surface that it reaches."""
    assert binding.surface
    is_outer_only = species.wall.key.startswith("lattice") and not species.wall.is_plain
    if species.own_domain is not None and is_outer_only:
        return False
    return binding.surface.shape in (species.domain, species.own_domain)


def sheets(surroundings: Surroundings, walls: Sequence[Piece]) -> Iterator[Sheet]:
    system = surroundings.calibration.system
    for binding in system.bindings:
        own = [wall for wall in walls if any(one is binding for one, _ in wall.covers)]
        assert binding.surface
        is_walled = (
            binding.surface.side or spanned(binding, system) or lies_on_edge(binding, reaching(binding, system)[0])
        )
        if not (own and is_walled):
            yield Sheet(surroundings, binding, own)
