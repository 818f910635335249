"""The walls of domains and the membranes between them, as pieces of wall."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mpird.expressions.derivative import derivatives
from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import ZERO, Node, larger, substitute, symbol, symbols, total, where
from mpird.model.compartments import Membrane
from mpird.model.transport import Matrix
from mpird.space.cells import beside, divergence, state
from mpird.space.fluxes.faces import Faces
from mpird.space.fluxes.tensor import Tensor
from mpird.space.numbers import LEAST_SPACING
from mpird.space.shapes.bodies import partners
from mpird.space.shapes.cutout import Cutout
from mpird.space.shapes.edges import Edge, Part, edge_of, values_near
from mpird.space.shapes.fields import BodyFields
from mpird.space.walls import overhangs
from mpird.space.walls.laws import Transfer, Values, wall_transfers
from mpird.space.walls.pieces import Laws, Piece, Surroundings


class CutWall(Piece):
    """A wall that cuts cells. `parts` says, for each member's body, which part of its edge this is."""

    def __init__(self, surroundings: Surroundings, parts: dict[BodyFields, Part]) -> None:
        self._surroundings, self._parts = surroundings, parts
        self.members = [name for name, faces in surroundings.faces.items() if faces.body in parts]
        system = surroundings.calibration.system
        self._shape = functools.cache(lambda name: overhangs.shape_of_diffusion(system.named(name), system))

    def _edge(self, name: str, cutout: Cutout) -> Edge:
        body = self._surroundings.faces[name].body
        return edge_of(cutout, body.body, self._parts[body])

    def _load(self, name: str, word: object, values: Callable[[Edge, Cutout], np.ndarray]) -> Node:
        body = self._surroundings.faces[name].body
        return body.load(
            (self._parts[body], word), lambda cutout: (edge := self._edge(name, cutout)).dense(values(edge, cutout))
        )

    def _across(self, name: str, edge: Edge, cutout: Cutout) -> tuple[np.ndarray, np.ndarray]:
        """`overhangs.across_wall`, in the edge's cells."""
        axes, shape = range(len(edge.normals)), self._shape(name)
        known = {f"{a}{b}": values_near(cutout, shape[a][b], edge.cells) for a in axes for b in axes}
        known |= {f"n{a}": edge.normals[a] for a in axes}
        matrix = tuple(tuple(symbol(f"{a}{b}") for b in axes) for a in axes)
        across, way = overhangs.across_wall(matrix, [symbol(f"n{a}") for a in axes])
        found = evaluate([across, *way], known)
        return found[0], np.array(found[1:])

    def _offsets(self, name: str, edge: Edge, cutout: Cutout) -> np.ndarray:
        """From the centres to where a member's values on the wall are, in least spacings."""
        return edge.depths * self._across(name, edge, cutout)[1]

    def offset(self, name: str, axis: int) -> Node:
        """The same along one of the lattice's axes, as a static field."""
        word = ("offset", self._shape(name), axis)
        return self._load(name, word, lambda edge, cutout: self._offsets(name, edge, cutout)[axis])

    def signed_depth(self, name: str) -> Node:
        """In least spacings. It is negative beyond the wall, and 0 only where there is no piece."""
        return self._load(name, "depth", lambda edge, _: edge.depths)

    def has_piece(self, name: str) -> Node:
        """A static field that is not 0 in the cells which have values on this wall."""
        return self.signed_depth(name)

    def outline(self, name: str) -> list[Node]:
        """The static fields that say where the wall is: `has_piece`, then the offsets, then the normal."""
        axes = list(enumerate(self._surroundings.faces[name].axes))
        return [
            self.has_piece(name),
            *(self.offset(name, n) for n, _ in axes),
            *(self.normal(name, a) for _, a in axes),
        ]

    def _overhang(self, name: str) -> Node:
        word = ("overhang", self._shape(name))
        return LEAST_SPACING * self._load(
            name, word, lambda edge, own: edge.overhangs / self._across(name, edge, own)[0]
        )

    def _shares(self, name: str) -> dict[int, Node]:
        return overhangs.weights(self._surroundings.faces[name], self._shape(name), self._overhang(name))

    def _handed(self, name: str, flux: Node) -> Node:
        return ZERO if flux is ZERO else overhangs.passed_on(self._shares(name), self._overhang(name), flux)

    def depth(self, name: str) -> Node:
        return LEAST_SPACING * larger(self.signed_depth(name), 0)

    def normal(self, name: str, axis: int) -> Node:
        own = axis - self._surroundings.faces[name].axes[0]
        return self._load(name, ("normal", own), lambda edge, _: edge.normals[own])

    def placed(self, name: str, graphs: Sequence[Node]) -> list[Node]:
        def field(part: Node) -> Node:
            def values(edge: Edge, cutout: Cutout) -> np.ndarray:
                fineness = np.array(cutout.lattice.fineness)[:, None]
                return values_near(cutout, part, edge.cells, self._offsets(name, edge, cutout) * fineness)

            return self._load(name, (part, self._shape(name)), values)

        return self._surroundings.statics.with_fields(graphs, field)

    def slide(self, name: str) -> Node:
        return ZERO

    def is_on_wall(self, name: str) -> Node:
        return self.signed_depth(name) < 0

    def shortfall(self, name: str) -> Node:
        return LEAST_SPACING * larger(-self.signed_depth(name), 0)

    def _estimates(self, one: Transfer, diffusions: Values) -> tuple[dict[str, Node], Node, Node]:
        """For a flux by one Newton step from the cell's values alone, which its neighbours can work out too.

        It gives how hard the law pulls on each species, what the way to the wall divides the law by, and the largest D.
        """
        slopes = {own: -sign * derivatives([one.amount], own)[0] for own, sign in one.signs.items()}
        eased = 1 + total(larger(slope, 0) * self.depth(own) / diffusions[own] for own, slope in slopes.items())
        # A law that saturates has no slope, and the chord from an empty wall shows how hard it pulls.
        rises = {own: one.amount - substitute([one.amount], {own: ZERO})[0] for own in one.signs}
        chords = [where(symbol(own), Node("abs", rise / symbol(own)), 0) for own, rise in rises.items()]
        pulls = {own: functools.reduce(larger, chords, slope) for own, slope in slopes.items()}
        return pulls, eased, functools.reduce(larger, (diffusions[own] for own in one.signs))

    def _straightened(self, name: str, flux: Node, has_flux: Node) -> Node:
        """A tensor's flux is found where D n points, and belongs straight ahead. This is the difference of the two."""
        faces, parts = self._surroundings.faces[name], []
        for own, axis in enumerate(faces.axes if faces.species.transport.tensor else ()):
            link = where(has_flux, where(beside(has_flux, axis), faces.link(axis), 0), 0)
            aside = self.offset(name, own) - self.signed_depth(name) * self.normal(name, axis)
            parts.append(-LEAST_SPACING * aside * faces.slope(flux, axis, link))
        return total(parts)

    def _leader_of(self, one: Transfer) -> str:
        """The member at whose point on the wall a transfer's law is taken."""
        raise NotImplementedError

    def _gradient(self, name: str) -> list[Node]:
        """A member's gradient g, along the lattice's axes.

        A cell beyond the wall holds the value at its centre plus an offset o, so its links see g + ∇(o·g). The offsets
        nearby all point one way, o = −c e, which gives g = slope + ∇c (e·g), and e·g = e·slope / (1 − e·∇c).
        """
        faces, short = self._surroundings.faces[name], self.shortfall(name)
        own = state(self._surroundings.fields[name])
        ways = [self.offset(name, n) / self.signed_depth(name) for n in range(len(faces.axes))]
        slopes, missed = ([faces.slope(graph, axis) for axis in faces.axes] for graph in (own, short))
        seen, lost = (total(way * one for way, one in zip(ways, parts, strict=True)) for parts in (slopes, missed))
        along = seen / larger(1 - lost, 0.25)
        return [slope + one * along for slope, one in zip(slopes, missed, strict=True)]

    def gradient(self, name: str) -> list[Node] | None:
        return (
            [where(self.signed_depth(name), one, 0) for one in self._gradient(name)] if name in self.members else None
        )

    def conducted_past(self, name: str) -> Node:
        """The whole flux is handed on as if the species' own stencil had missed it, the part n·D_uv ∇v too.

        That is right if D_uv, D_u and D_v all have one shape. Otherwise this takes that part back, and hands on what
        the stencil of D_uv misses of v. Both are explicit estimates.
        """
        faces, system, gain = self._surroundings.faces[name], self._surroundings.calibration.system, ZERO
        for other, cross in faces.species.transport.conducted.items():
            is_member, values = other in self.members, state(self._surroundings.fields[other])
            if is_member and cross.is_scalar and all(system.named(one).transport.is_isotropic for one in (name, other)):
                continue
            passing = Faces(faces.setting.of(other))
            slopes = self.gradient(other) or [passing.slope(values, axis) for axis in faces.axes]
            gain -= self._handed(name, self._across_wall(name, cross.matrix, slopes))
            if is_member:
                overhang = self._overhang(other)
                shares = Tensor(faces.setting, cross.matrix).inflows_of(overhang, {})
                gain += overhangs.passed_on(shares, overhang, self._across_wall(name, self._shape(other), slopes))
        return gain

    def _across_wall(self, name: str, matrix: Matrix, slopes: Sequence[Node]) -> Node:
        """n·M g."""
        axes = self._surroundings.faces[name].axes
        rows = (zip(self.placed(name, row), slopes, strict=True) for row in matrix)
        return total(self.normal(name, a) * total(m * g for m, g in row) for a, row in zip(axes, rows, strict=True))

    def amount_of(self, one: Transfer) -> Node:
        """Members whose tensors differ have their values at different points. Each is led along its gradient."""
        leader, moved = self._leader_of(one), {}
        for name in (name for name in self.members if name in symbols(one.amount)):
            if self._shape(name) != self._shape(leader):
                parts = enumerate(self._gradient(name))
                rise = total((self.offset(leader, n) - self.offset(name, n)) * part for n, part in parts)
                moved[name] = symbol(name) + where(self.signed_depth(name), LEAST_SPACING * rise, 0)
        return substitute([one.amount], moved)[0]


class CurvedWall(CutWall):
    label = "wall"

    def __init__(self, surroundings: Surroundings, body: BodyFields, part: Part, names: Sequence[str]) -> None:
        """`names` are the species whose `wall` holds here. The body's others have zero flux."""
        super().__init__(surroundings, {body: part})
        conditions = {name: surroundings.faces[name].species.wall for name in names}
        transfers = wall_transfers({name: one.amount for name, one in conditions.items() if one.kind == "flux"})
        self._leaders: dict[str, str] = {}
        """Species that exchange must do so at one point and on one area. Those are their leader's."""
        for number, one in enumerate(transfers):
            leader = max(one.signs, key=lambda name: bool(surroundings.faces[name].species.transport.tensor))
            self._leaders |= dict.fromkeys(one.signs, leader)
            transfers[number] = Transfer(self.placed(leader, [one.amount])[0], one.signs)
        values = {name: self.placed(name, [one.amount])[0] for name, one in conditions.items() if one.kind == "value"}
        self.laws = Laws(transfers, values)

    def _leader_of(self, one: Transfer) -> str:
        return self._leaders[next(iter(one.signs))]

    def _own_area(self, name: str) -> Node:
        return self._load(name, "area", lambda edge, _: edge.areas) * (1 / LEAST_SPACING)

    def area(self, name: str) -> Node:
        """A cell that is handed a share of the flux works it out from its own value, so the share is simply area.

        A tensor's stencil has negative weights, and so may hand a cell less than none. That is stable as long as it is
        weaker than one of the cell's links. A cell on the wall takes the area's size, so that a fast law holds it.
        """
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
    """All the membranes between two bodies. Only a cut cell has both sides' values, so it finds the whole flux."""

    label = ""

    def __init__(self, surroundings: Surroundings, membranes: Sequence[Membrane]) -> None:
        pair = membranes[0].giver, membranes[0].taker
        one, other = (surroundings.faces[name].body for name in pair)
        super().__init__(surroundings, {one: Part((other.body.extent,), True), other: Part((one.body.extent,), True)})
        self.keys = [membrane.key for membrane in membranes]
        self.area_field = one.load(("membrane", other.body), lambda cutout: cutout.membrane_areas(one.body, other.body))
        self._edged = next(name for name in pair if surroundings.faces[name].species.own_domain is not None)
        amounts = self.placed(self._edged, [membrane.flux for membrane in membranes])
        signs = ({membrane.giver: -1.0, membrane.taker: 1.0} for membrane in membranes)
        self.laws = Laws([Transfer(*own) for own in zip(amounts, signs, strict=True)], {})

    def _leader_of(self, one: Transfer) -> str:
        return self._edged

    def has_piece(self, name: str) -> Node:
        return self.area_field

    def area(self, name: str) -> Node:
        return self.area_field * (1 / LEAST_SPACING)

    def passed_on(self, name: str, flowing: Node, diffusions: Values, values: Values) -> Node:
        """The flux that is handed on is an explicit estimate, as neighbours cannot know the cut cell's own change.

        That is stable while it pulls on a species no harder than diffusion does. A law that is stiffer on the
        overhanging side, as a fast uptake in one direction is, is scaled down to that.
        """
        handed, gentle = [], []
        for one in (one for one in self.laws.transfers if name in one.signs):
            pulls, eased, diffusion = self._estimates(one, diffusions)
            amount, stiffness = one.signs[name] * one.amount, functools.reduce(larger, pulls.values()) / diffusion
            handed.append(amount / larger(eased, self._overhang(name) * pulls[name] / (2 * diffusion)))
            gentle.append(amount / (eased * larger(stiffness * LEAST_SPACING, 1)))
        flux, slow = (where(self.area_field, own, 0) for own in substitute([total(handed), total(gentle)], values))
        straightened = self.area(name) * self._straightened(self._edged, slow, self.area_field)
        return self._handed(name, flowing + flux) + straightened


def membranes(surroundings: Surroundings) -> Iterator[Membranes]:
    groups = defaultdict(list)
    for one in surroundings.calibration.system.membranes:
        groups[frozenset(surroundings.faces[name].body for name in (one.giver, one.taker))].append(one)
    return (Membranes(surroundings, own) for own in groups.values())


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
