"""What the walls that cut cells have in common."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from mpird.expressions.derivative import derivatives
from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import JUMPS, ONE, ZERO, Node, larger, substitute, symbol, symbols, total, walk, where
from mpird.model.transport import Matrix
from mpird.space.cells import beside, state
from mpird.space.fluxes.faces import Faces
from mpird.space.fluxes.links import by_neighbours
from mpird.space.fluxes.tensor import Tensor
from mpird.space.numbers import LEAST_SPACING
from mpird.space.shapes.cutout import Cutout
from mpird.space.shapes.edges import Edge, Part, edge_of, values_near
from mpird.space.shapes.fields import BodyFields
from mpird.space.walls import overhangs
from mpird.space.walls.laws import Transfer, Values
from mpird.space.walls.pieces import Piece, Surroundings


class CutWall(Piece):
    """A wall that cuts cells. `parts` says, for each member's body, which part of its edge this is."""

    def __init__(self, surroundings: Surroundings, parts: dict[BodyFields, Part]) -> None:
        self._surroundings, self._parts = surroundings, parts
        self.members = [name for name, faces in surroundings.faces.items() if faces.body in parts]
        system = surroundings.calibration.system
        self._shape = functools.cache(lambda name: overhangs.shape_of_diffusion(system.named(name), system))
        self._lining = ""
        """A species of a surface that its laws use. All are then taken at that one's points, in the cut cells alone."""
        self.place, self.covers = tuple((body.body, part) for body, part in parts.items()), []

    def _body_of(self, name: str) -> BodyFields:
        """A species on a surface sees the wall as the first body does."""
        body = self._surroundings.bodies[name]
        return body if body in self._parts else next(iter(self._parts))

    def _edge(self, name: str, cutout: Cutout) -> Edge:
        body = self._body_of(name)
        return edge_of(cutout, body.body, self._parts[body])

    def _load(self, name: str, word: object, values: Callable[[Edge, Cutout], np.ndarray]) -> Node:
        body = self._body_of(name)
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
        return self.signed_depth(name) < 0 if name in self.members else ZERO

    def shortfall(self, name: str) -> Node:
        return LEAST_SPACING * larger(-self.signed_depth(name), 0)

    def _estimates(self, one: Transfer, diffusions: Values) -> tuple[dict[str, Node], Node, Node]:
        """For a flux by one Newton step from the cell's values alone, which its neighbours can work out too.

        It gives how hard the law pulls on each species, what the way to the wall divides the law by, and the largest D.
        """
        names = [own for own in one.signs if own in self.members]
        slopes = {own: -one.signs[own] * derivatives([one.amount], own)[0] for own in names}
        eased = 1 + total(larger(slope, 0) * self.depth(own) / diffusions[own] for own, slope in slopes.items())
        # A law that saturates has no slope, and the chord from an empty wall shows how hard it pulls.
        rises = {own: one.amount - substitute([one.amount], {own: ZERO})[0] for own in names}
        chords = [where(symbol(own), Node("abs", rise / symbol(own)), 0) for own, rise in rises.items()]
        has_jumps = any(node.operation in JUMPS - {"where"} for node in walk([one.amount]))
        if not any(own in symbols(slope) for own, slope in slopes.items()) and not has_jumps:
            chords = [Node("abs", slope) for slope in slopes.values()]
        pulls = {own: functools.reduce(larger, chords, slope) for own, slope in slopes.items()}
        return pulls, eased, functools.reduce(larger, (diffusions[own] for own in names))

    def _straightened(self, name: str, flux: Node, has_flux: Node) -> Node:
        """A tensor's flux is found where D n points, and belongs straight ahead. This is the difference of the two."""
        if name not in self.members:
            return ZERO
        faces, parts = self._surroundings.faces[name], []
        for own, axis in enumerate(faces.axes if faces.species.transport.tensor else ()):
            link = where(has_flux, where(beside(has_flux, axis), faces.link(axis), 0), 0)
            aside = self.offset(name, own) - self.signed_depth(name) * self.normal(name, axis)
            parts.append(-LEAST_SPACING * aside * faces.slope(flux, axis, link))
        return total(parts)

    def _leader_of(self, one: Transfer) -> str:
        """The member at whose point on the wall a transfer's law is taken."""
        raise NotImplementedError

    def _hands_on_by_links(self, name: str) -> bool:
        """That takes far less work than handing on by faces. It needs the plain stencil, and sides that only mirror."""
        faces, system = self._surroundings.faces[name], self._surroundings.calibration.system
        is_shut = all(side.is_plain for one in system.species for side in one.boundary.values())
        return is_shut and faces.setting.is_isotropic and not system.transport_keys

    def _spread(self, name: str, diffusions: Values, values: Values, area: Node) -> Node:
        """The stencil itself, applied to the field c F that the overhanging cells' values lack."""
        body, overhang, fluxes = self._body_of(name), self._overhang(name), []
        for one in (one for one in self.laws.transfers if name in one.signs):
            pulls, eased, diffusion = self._estimates(one, diffusions)
            # An overhanging cell has no way to go to the wall.
            eased = eased if len(pulls) > 1 else ONE
            fluxes.append(one.signs[name] * one.amount / larger(eased, overhang * pulls[name] * (0.5 / diffusion)))
        lacking = where(
            overhang if len(self._parts) == 1 else area, overhang * substitute([total(fluxes)], values)[0], 0
        )
        squares = {pair: body.square(*pair) for pair in itertools.combinations(body.axes, 2)}
        return LEAST_SPACING**-2 * by_neighbours(lacking, {axis: body.face(axis) for axis in body.axes}, squares)

    def _estimate_passed_on(self, name: str, flowing: Node, diffusions: Values, values: Values, area: Node) -> Node:
        """For a wall whose whole flux is found in the cut cells, which have an `area`.

        The flux that is handed on is an explicit estimate, as neighbours cannot know the cut cell's own change. That is
        stable while it pulls on a species no harder than diffusion does. A law that is stiffer on the overhanging side,
        as a fast uptake in one direction is, is scaled down to that.
        """
        if self._hands_on_by_links(name):
            return self._handed(name, flowing) + self._spread(name, diffusions, values, area)
        handed, gentle, transfers = [], [], [one for one in self.laws.transfers if name in one.signs]
        for one in transfers:
            pulls, eased, diffusion = self._estimates(one, diffusions)
            amount, stiffness = one.signs[name] * one.amount, functools.reduce(larger, pulls.values()) / diffusion
            handed.append(amount / larger(eased, self._overhang(name) * pulls[name] / (2 * diffusion)))
            gentle.append(amount / (eased * larger(stiffness * LEAST_SPACING, 1)))
        flux, slow = (where(area, own, 0) for own in substitute([total(handed), total(gentle)], values))
        straightened = self.area(name) * self._straightened(self._leader_of(transfers[0]), slow, area)
        return self._handed(name, flowing + flux) + straightened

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
