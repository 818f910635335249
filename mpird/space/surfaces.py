"""The walls that act on a cell as a source: curved ones, membranes, and flat ones that ghosts cannot stand for."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import ZERO, Node, larger, substitute, symbol, symbols, total, where
from mpird.model.compartments import Membrane
from mpird.model.system import Species
from mpird.space.calibration import Calibration
from mpird.space.cells import AXIS_OF, beside, centre, index, inner
from mpird.space.numbers import (
    COUNT,
    END_OFFSET,
    FLUX_OFFSET,
    LARGEST_DIFFUSION,
    LEAST_SPACING,
    LENGTH,
    ORIGIN,
    SPACING,
    START,
    VALUE_OFFSET,
    diffusion_of,
)
from mpird.space.shapes.bodies import is_outer_only, medium_of, partners
from mpird.space.shapes.cutout import Cutout
from mpird.space.shapes.fields import BodyFields
from mpird.space.statics import Statics
from mpird.space.transfers import Transfer, Values, crossing, wall_transfers

# Where D is 0, a wall is so far away in effect. It is a normal number in single precision too.
_LEAST_DIFFUSION = 1e-30


@dataclass(frozen=True)
class Surface:
    area: Node
    """Per volume of a whole cell."""
    transfers: list[Transfer]
    depths: Values


@dataclass(frozen=True)
class _Place:
    """Of a wall in a cell. The functions take an axis of the lattice, and ask for their fields only when called."""

    area: Node
    distance: Node
    position: Callable[[int], Node]
    leaning: Callable[[int], Node]
    """The square of the normal's component."""


class Surfaces:
    def __init__(self, calibration: Calibration, statics: Statics, bodies: Mapping[str, BodyFields]) -> None:
        self._calibration, self._statics, self._bodies = calibration, statics, bodies
        self._system, self._lattice = calibration.system, calibration.lattice
        self.membrane_fields: dict[str, int] = {}
        """By key, the static field of each membrane's area."""
        self.all = [*self._flat(), *map(self._membrane, self._system.membranes), *self._curved()]

    def _placed(self, amount: Node, place: _Place, offset: Node = FLUX_OFFSET) -> Node:
        used = symbols(amount)
        values = {name: place.position(axis) for axis, name in enumerate(self._lattice.axes) if name in used}
        values |= {f"i{name}": index(name) for name in self._lattice.axes}
        return substitute([self._statics.with_files(amount)], values | {"t": START + offset})[0]

    def _depth(self, species: Species, place: _Place, transfers: list[Transfer]) -> Node:
        """d/D, with D across the wall."""
        transport, name, axes = species.transport, species.name, range(self._lattice.dimension)
        if not species.diffuses:
            return ZERO
        diffusion = diffusion_of(self._system.names.index(name))
        if medium := medium_of(species, self._calibration):
            diffusion = self._bodies[name].medium(medium) * LARGEST_DIFFUSION
        elif min(transport.diagonal) < 1:
            diffusion = total(place.leaning(n) * diffusion_of(self._system.names.index(name), n) for n in axes)
        elif transport.tensor or transport.is_changing:
            entries = substitute(
                self._statics.for_neighbours([*map(transport.along, axes)]), {"t": START + VALUE_OFFSET}
            )
            diffusion = entries[0] if len(set(entries)) == 1 else total(place.leaning(n) * entries[n] for n in axes)
        own = next(one for one in transfers if name in one.signs)
        if name in symbols(diffusion) and (slope := derivatives([own.amount], name)[0]) is not ZERO:
            # D is taken on the way to the wall, or an empty cell with a D of 0 could never be filled.
            way = where(slope, -own.amount / slope, 0)
            pull = Node("abs", slope * place.distance)
            (halfway,) = substitute([diffusion], {name: symbol(name) + 0.5 * way})
            share = 1 if own.is_value else pull / (pull + larger(halfway, _LEAST_DIFFUSION))
            (diffusion,) = substitute([diffusion], {name: symbol(name) + 0.5 * share * way})
        return place.distance / larger(diffusion, _LEAST_DIFFUSION)

    def _surface(self, transfers: list[Transfer], places: Mapping[str, _Place], area: Node) -> Surface:
        depths = {name: self._depth(self._system.named(name), place, transfers) for name, place in places.items()}
        return Surface(area, transfers, depths)

    def _shared(self, members: Mapping[str, Node], place: _Place) -> Surface:
        transfers = wall_transfers({name: self._placed(amount, place) for name, amount in members.items()})
        return self._surface(transfers, dict.fromkeys(members, place), place.area)

    def _flat(self) -> Iterator[Surface]:
        """A ghost's slope sets only the flux of plain diffusion, and in a corner it would not conserve a transfer."""
        groups: dict[tuple[str, int, BodyFields], dict[str, Node]] = defaultdict(dict)
        for species in self._system.species if self._system.has_source_walls else ():
            for face, condition in species.boundary.items():
                if species.moves and condition.kind == "flux":
                    groups[*face, self._bodies[species.name]][species.name] = condition.amount
        for (name, side, body), members in groups.items():
            opening, is_beside = body.face(AXIS_OF[name]), Node("equal", index(name), side * (COUNT[name] - 1))
            area = where(is_beside, (opening if side else beside(opening, AXIS_OF[name], -1)) / SPACING[name], 0)
            positions = [centre(other, index(other)) for other in self._lattice.axes]
            positions[own := self._lattice.axes.index(name)] = ORIGIN[name] + side * COUNT[name] * SPACING[name]
            leanings = [ZERO + 1.0 * (axis == own) for axis in range(len(positions))]
            yield self._shared(members, _Place(area, 0.5 * SPACING[name], positions.__getitem__, leanings.__getitem__))

    def _off_centre(self, axis: int, offset: Node) -> Node:
        name = self._lattice.axes[axis]
        return centre(name, index(name)) + LEAST_SPACING * offset

    def _on_cut(self, fields: BodyFields, name: object, facing: Callable[[Cutout], np.ndarray]) -> _Place:
        """The part of a body's cut wall that `facing` picks."""
        body = fields.body

        def load(word: object, values: Callable[..., np.ndarray]) -> Node:
            return fields.load(
                (name, word), lambda cutout: cutout.dense(body, facing(cutout) * values(cutout.wall(body)))
            )

        return _Place(
            load("area", lambda wall: wall.areas) * (1 / LEAST_SPACING),
            LEAST_SPACING * load("depth", lambda wall: wall.depths),
            lambda axis: self._off_centre(axis, load(axis, lambda wall: wall.depths * wall.normals[axis])),
            lambda axis: load(("leaning", axis), lambda wall: wall.normals[axis] ** 2),
        )

    def _membrane(self, membrane: Membrane) -> Surface:
        giver, taker = self._bodies[membrane.giver], self._bodies[membrane.taker]

        def side(own: BodyFields, far: BodyFields) -> _Place:
            return self._on_cut(own, far.body.extent, lambda cutout: cutout.faces_onto(own.body, far.body.extent))

        places = {membrane.giver: side(giver, taker), membrane.taker: side(taker, giver)}
        area = giver.load(("membrane", taker.body), lambda cutout: cutout.membrane_areas(giver.body, taker.body))
        self.membrane_fields[membrane.key] = area.detail[1]
        has_edge = self._system.named(membrane.giver).own_domain is not None
        amount = self._placed(membrane.flux, places[membrane.giver if has_edge else membrane.taker])
        return self._surface(
            [Transfer(amount, {membrane.giver: -1.0, membrane.taker: 1.0})], places, area * (1 / LEAST_SPACING)
        )

    def _on_fixed(self, fields: BodyFields) -> _Place:
        def load(word: object, values: Callable[..., np.ndarray]) -> Node:
            return fields.load(("fixed", word), lambda cutout: values(cutout.fixed_wall(fields.body)))

        return _Place(
            load("area", lambda wall: wall.areas) * (1 / LEAST_SPACING),
            LEAST_SPACING * load("depth", lambda wall: wall.depths),
            lambda axis: self._off_centre(axis, load(axis, lambda wall: wall.offsets[axis])),
            lambda axis: load(("leaning", axis), lambda wall: wall.leanings[axis]),
        )

    def _curved(self) -> Iterator[Surface]:
        groups: dict[tuple[BodyFields, tuple[Node | None, ...]], dict[str, Node]] = defaultdict(dict)
        for species in (one for one in self._system.species if one.moves and not one.wall.is_plain):
            name, fields = species.name, self._bodies[species.name]
            if species.wall.kind == "value":
                place = self._on_fixed(fields)
                transfer = Transfer(
                    self._placed(species.wall.amount, place, END_OFFSET) - symbol(name), {name: 1.0}, True
                )
                yield self._surface([transfer], {name: place}, place.area)
            elif fields.body.free is not None:
                yield self._shared({name: species.wall.amount}, self._on_fixed(fields))
            elif species.own_domain is None or not is_outer_only(species):
                # What lies beyond the parts of its edge that have a membrane instead.
                beyond = (one.domain for one in partners(name, self._system) if one.own_domain is not None)
                groups[fields, tuple(beyond) if species.own_domain is not None else ()][name] = species.wall.amount
            else:
                groups[fields, (self._system.domain,)][name] = species.wall.amount
        for (fields, excepted), members in groups.items():

            def facing(cutout: Cutout, fields: BodyFields = fields, excepted: tuple = excepted) -> np.ndarray:
                return ~np.any([cutout.faces_onto(fields.body, one) for one in excepted], axis=0)

            yield self._shared(members, self._on_cut(fields, ("wall", excepted), facing))

    def added(self, values: Values, results: Values, is_rate: bool) -> dict[str, Node]:
        """`results` with what the walls add. They are rates of change, or else the `values` after a step."""
        near = dict(results)
        for surface in self.all:
            weights = {name: surface.area * self._bodies[name].per_volume for name in surface.depths}
            changes = {name: LENGTH * near[name] if is_rate else near[name] - values[name] for name in weights}
            gains = crossing(
                surface.transfers, surface.depths, {name: LENGTH * w for name, w in weights.items()}, changes
            )
            for name, gain in zip(gains, substitute(list(gains.values()), values), strict=True):
                near[name] = where(
                    surface.area, near[name] + (weights[name] if is_rate else LENGTH * weights[name]) * gain, near[name]
                )
        return {name: inner(result, near[name]) for name, result in results.items()}
