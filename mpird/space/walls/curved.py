"""The walls of domains and the membranes between them, as pieces of wall."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from mpird.expressions.graph import Node, larger, substitute, symbol, symbols, total, where
from mpird.model.membranes import Membrane
from mpird.model.system import System
from mpird.space.cells import divergence
from mpird.space.numbers import LEAST_SPACING
from mpird.space.shapes.bodies import partners
from mpird.space.shapes.cutout import Cutout
from mpird.space.shapes.edges import Part
from mpird.space.shapes.fields import BodyFields
from mpird.space.walls.bindings import bindings_led_by, covered, spanned, transfer_of
from mpird.space.walls.cut import CutWall
from mpird.space.walls.laws import Transfer, Values, wall_transfers
from mpird.space.walls.pieces import Laws, Surroundings


def _lining(fluxes: Sequence[Node], bindings: Sequence[Membrane], system: System) -> str:
    """A species of a surface that a wall's laws change or read, if there is one."""
    used = symbols(*fluxes, *(one.flux for one in bindings)).union(*(one.signs for one in bindings))
    return next((name for name in system.surfaces if name in used), "")


class CurvedWall(CutWall):
    label = "wall"

    def __init__(self, surroundings: Surroundings, body: BodyFields, part: Part, names: Sequence[str]) -> None:
        """`names` are the species whose `wall` holds here. The body's others have zero flux."""
        super().__init__(surroundings, {body: part})
        conditions = {name: surroundings.faces[name].species.wall for name in names}
        transfers = wall_transfers({name: one.amount for name, one in conditions.items() if one.kind == "flux"})
        values = {name: self.placed(name, [one.amount])[0] for name, one in conditions.items() if one.kind == "value"}
        bindings = bindings_led_by(names, None, system := surroundings.calibration.system)
        self._lining = _lining([one.amount for one in transfers], bindings, system)
        self._leaders: dict[str, str] = {}
        """Species that exchange must do so at one point and on one area. Those are their leader's."""
        for number, one in enumerate(transfers):
            leader = max(one.signs, key=lambda name: bool(surroundings.faces[name].species.transport.tensor))
            self._leaders |= dict.fromkeys(one.signs, leader)
            transfers[number] = Transfer(self.placed(self._lining or leader, [one.amount])[0], one.signs)
        for binding in bindings:
            transfers.append(covered(self, binding, self.placed(self._lining, [binding.flux])[0], surroundings, values))
        self.laws = Laws(transfers, values)

    def _leader_of(self, one: Transfer) -> str:
        return self._lining or self._leaders[next(iter(one.signs))]

    def areas_in(self, cutout: Cutout) -> np.ndarray:
        return (edge := self._edge(self.members[0], cutout)).dense(edge.areas)

    def has_piece(self, name: str) -> Node:
        return self._load(name, "area", lambda edge, _: edge.areas) if self._lining else super().has_piece(name)

    def _own_area(self, name: str) -> Node:
        return self._load(name, "area", lambda edge, _: edge.areas) * (1 / LEAST_SPACING)

    def area(self, name: str) -> Node:
        """A cell that is handed a share of the flux works it out from its own value, so the share is simply area.

        A tensor's stencil has negative weights, and so may hand a cell less than none. That is stable as long as it is
        weaker than one of the cell's links. A cell on the wall takes the area's size, so that a fast law holds it.
        """
        if self._lining and name not in self.laws.values:
            return self._own_area(name)
        name = self._leaders.get(name, name)
        area, body = self._own_area(name) + divergence(self._shares(name)), self._surroundings.faces[name].body
        least = where(self.is_on_wall(name), -area, -self.depth(name) / (LEAST_SPACING**2 * body.per_volume))
        return where(self.signed_depth(name), larger(area, least), 0)

    def _moved_by_others(self, one: Transfer, diffusions: Values) -> dict[str, Node]:
        """The species' values on the wall, w = u + (d/D) F, with estimates of the fluxes of all transfers but `one`."""
        moved: dict[str, Node] = {}
        for other in (other for other in self.laws.transfers if other is not one):
            flux = other.amount / self._estimates(other, diffusions)[1]
            for name, sign in other.signs.items():
                moved[name] = moved.get(name, symbol(name)) + sign * flux * self.depth(name) / diffusions[name]
        return moved

    def passed_on(self, name: str, flowing: Node, diffusions: Values, values: Values) -> Node:
        """Handing on area is of second order if the stencil is symmetric, and is the one that the area was found with.

        Otherwise this adds the difference from handing on the flux itself. That flux is an explicit estimate. It is
        scaled down for a law that is faster than diffusion over a cell, as the wall then acts as a fixed value does.
        """
        if name in self.laws.values:
            # Only diffusion is handed on. The flow crosses each cell's own area, and so balances its faces.
            return (self.area(name) - self._own_area(name)) * flowing
        if self._lining:
            return self._estimate_passed_on(name, flowing, diffusions, values, self._own_area(name))
        first = self._leaders.get(name, name)
        is_skewed = self._surroundings.faces[first].species.transport.tensor or self._shape(first) != self._shape(name)
        if name not in self._leaders or not is_skewed:
            return self._handed(name, flowing)
        gained, here = [], []
        for one in (one for one in self.laws.transfers if name in one.signs):
            pulls, eased, diffusion = self._estimates(one, diffusions)
            stiffness = functools.reduce(larger, pulls.values()) * (2 * LEAST_SPACING) / diffusion
            scale = one.signs[name] / (eased * larger(stiffness, 1))
            gained.append(scale * one.amount)
            here.append(scale * substitute([self.amount_of(one)], self._moved_by_others(one, diffusions))[0])
        has_flux, own_area = self.signed_depth(name), self._own_area(name)
        # What a cell takes back must be its law's own flux to second order. What it hands to others need not be.
        flux, own = (where(has_flux, one, 0) for one in substitute([total(gained), total(here)], values))
        straightened = own_area * self._straightened(first, flux, has_flux)
        return self._handed(name, flowing + flux) - (self.area(name) - own_area) * own + straightened


class Membranes(CutWall):
    """All that crosses between two bodies. Only a cut cell has both sides' values, so it finds the whole flux."""

    label = ""

    def __init__(self, surroundings: Surroundings, pair: tuple[str, str], crossings: Sequence[Membrane]) -> None:
        system = surroundings.calibration.system
        # The wall is seen from a body that has it for an edge.
        edged, far = sorted(pair, key=lambda name: system.named(name).own_domain is None)
        one, other = surroundings.bodies[edged], surroundings.bodies[far]
        super().__init__(surroundings, {one: Part((other.body.extent,), True), other: Part((one.body.extent,), True)})
        self.keys = [own.key for own in crossings if not own.surface]
        self.area_field = one.load(("membrane", other.body), self.areas_in)
        bindings = [own for own in crossings if own.surface]
        self._lining = _lining([own.flux for own in crossings], bindings, system)
        self._leader = self._lining or edged
        fluxes = zip(crossings, self.placed(self._leader, [own.flux for own in crossings]), strict=True)
        transfers = [
            covered(self, own, flux, surroundings) if own.surface else transfer_of(own, flux, surroundings)
            for own, flux in fluxes
        ]
        self.laws = Laws(transfers, {})

    def _leader_of(self, one: Transfer) -> str:
        return self._leader

    def areas_in(self, cutout: Cutout) -> np.ndarray:
        return cutout.membrane_areas(*(fields.body for fields in self._parts))

    def has_piece(self, name: str) -> Node:
        return self.area_field

    def area(self, name: str) -> Node:
        return self.area_field * (1 / LEAST_SPACING)

    def passed_on(self, name: str, flowing: Node, diffusions: Values, values: Values) -> Node:
        return self._estimate_passed_on(name, flowing, diffusions, values, self.area_field)


def membranes(surroundings: Surroundings) -> Iterator[Membranes]:
    system = surroundings.calibration.system
    groups: dict[frozenset[BodyFields], tuple[tuple[str, str], list[Membrane]]] = {}
    for one in system.crossings:
        if pair := spanned(one, system) if one.surface else (one.giver, one.taker):
            groups.setdefault(frozenset(map(surroundings.bodies.__getitem__, pair)), (pair, []))[1].append(one)
    for pair, own in groups.values():
        ends = {name for one in own if not one.surface for name in one.signs if name in surroundings.faces}
        yield Membranes(surroundings, pair, [*own, *bindings_led_by(ends, None, system)])


def curved_walls(surroundings: Surroundings) -> Iterator[CurvedWall]:
    """The lattice's `wall` is its domain's. A species' own is all its edge, but for where its membranes lie."""
    system, groups = surroundings.calibration.system, defaultdict(list)
    for name, faces in surroundings.faces.items():
        species = faces.species
        if faces.body.body.has_laws:
            beyond = [one.domain for one in partners(name, system) if one.own_domain is not None]
            is_outer_only = species.wall.key.startswith("lattice") and not species.wall.is_plain
            excepted = () if species.own_domain is None else [system.domain] if is_outer_only else beyond
            groups[faces.body, Part(tuple(dict.fromkeys(excepted)), False)].append(name)
    return (CurvedWall(surroundings, *place, names) for place, names in groups.items())
