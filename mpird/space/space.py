"""A run's space, as the time methods see it: its fields, fluxes, walls, holds and mask."""

import itertools
import math
from collections.abc import Sequence
from typing import cast

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import ONE, ZERO, Node, substitute, symbol, symbols, total, where
from mpird.lattice.geometry import AXES
from mpird.space.calibration import Calibration
from mpird.space.capacities import balance_diffusion, inverse_capacity
from mpird.space.cells import AXIS_OF, Stage, state
from mpird.space.fluxes import KINDS, KINDS_ON_SURFACES
from mpird.space.fluxes.conduction import driven
from mpird.space.fluxes.faces import FaceFlux, Faces
from mpird.space.fluxes.flux import Flux, Form, RateFlux, Setting, StepFlux
from mpird.space.numbers import (
    CELL_VOLUME,
    COUNT,
    END_OFFSET,
    FLUX_OFFSET,
    LAG,
    LARGEST_DIFFUSION,
    LEAST_SPACING,
    LENGTH,
    ORIGIN,
    SPACING,
    VALUE_OFFSET,
    Numbers,
    diffusion_of,
    resistance,
)
from mpird.space.shapes.bodies import Body, body_of
from mpird.space.shapes.fields import BodyFields
from mpird.space.shapes.overlaps import in_body
from mpird.space.shapes.surface_fields import SurfaceFields
from mpird.space.statics import Statics
from mpird.space.step_limit import links_weight
from mpird.space.transport_rates import LINKS, constant_emptying, transport_rates
from mpird.space.walls.ghosts import Ghosted, ghosts
from mpird.space.walls.pieces import Surroundings
from mpird.space.walls.walls import Walls

# The fluxes of each species, in the config's order. One that stays put has none.
Fluxes = tuple[tuple[StepFlux, ...], ...]


def _bodies(calibration: Calibration, statics: Statics) -> dict[str, BodyFields]:
    """Species that live in the same cells, with the same masses, share one."""
    species = [one for one in calibration.system.species if not one.tallies]
    kinds = {one.name: (one.surface, one.diffusion) if one.surface else body_of(one, calibration) for one in species}
    is_sole = len({kind for kind in kinds.values() if isinstance(kind, Body)}) == 1
    distinct = {
        kind: BodyFields(kind, calibration, statics, is_sole)
        if isinstance(kind, Body)
        else SurfaceFields(one, calibration, statics)
        for kind, one in dict(zip(kinds.values(), species, strict=True)).items()
    }
    return {one.name: distinct[kinds[one.tallies or one.name]] for one in calibration.system.species}


class Space:
    """Lists of graphs have one for each species, in the config's order.

    A method may keep several `parts` of each species, such as u and f(u). Part 0 is the species itself.
    """

    def __init__(self, calibration: Calibration, parts: int, form: Form) -> None:
        system = calibration.system
        self._calibration, self._names = calibration, system.names
        self.statics = Statics(system)
        self.bodies = _bodies(calibration, self.statics)
        """Where each species lives."""
        self.inverse_capacities = {
            one.name: inverse_capacity(one, calibration, self.bodies[one.name], self.statics) for one in system.species
        }
        self._faces: dict[str, Faces] = {}
        self._fluxes = self._find_fluxes(form)
        self.halo = max((flux.radius for own in self._fluxes for flux in own), default=0)
        moving = self._with_ghosts()
        # Fields that move come first, so that one slice is all that the halo needs.
        slots = [(name, part) for part in range(parts) for name in system.names]
        self.slots = sorted(slots, key=lambda slot: slot[0] not in moving)
        """The species and the part in each field."""
        self.moving_fields = len(moving) * parts
        self.field_of = self._fields(0)
        for field, own in zip(self.field_of.values(), self._fluxes, strict=True):
            for flux in (flux for flux in own if isinstance(flux, FaceFlux)):
                # Its graph asks for static fields, which must all be known before any is allocated.
                flux.rate(field, self.field_of)
        self._holds = [(hold.species, self._placed(hold.species, [hold.region, hold.value])) for hold in system.holds]
        self.ghosts = self._find_ghosts()
        """By axis and side, the ghosts of the faces where mirroring or wrapping is not enough."""
        around = Surroundings(
            calibration, self.statics, self._faces, self.field_of, self.bodies, self.inverse_capacities
        )
        self.walls = Walls(around, form is Form.RATE)
        # As above, for the static fields.
        self.walls.rises(dict.fromkeys(self._names, ZERO))
        productions = zip(self.bodies.items(), self.in_kernel([one.production for one in system.species]), strict=True)
        self.productions = {name: body.reacting(rate) for (name, body), rate in productions}
        """Each species' f/c in every cell, as a graph of the species' symbols."""
        self.balances = {one.name: self._balance(one.name) for one in system.species if one.is_balanced}
        """The same for the species in balance, of the cells' values, and less what a fixed value undoes."""
        self.transport_rates = (
            transport_rates(calibration, self._fluxes, self.field_of, self.bodies, self.statics)
            if calibration.checks_transport
            else None
        )
        self.rim = self.halo + 1 if system.has_source_walls else 0
        """The layers of cells beside the lattice's own walls that the plain form of a stage cannot compute."""
        self.has_general_cells = bool(self.rim) or any(body.has_holes for body in self.bodies.values())
        """Whether a stage has a plain form, and another near walls."""
        self.constants = self._find_constants()

    def _placed(self, name: str, graphs: Sequence[Node]) -> list[Node]:
        body = self.bodies[name]
        return self.statics.for_kernel(body.placed(graphs) if isinstance(body, SurfaceFields) else graphs)

    def _balance(self, name: str) -> Node:
        freedom, values = self.walls.freedom(name, True), dict(zip(self._names, self.before(), strict=True))
        (production,) = FaceFlux.at([self.productions[name]], values)
        return production if freedom is ONE else where(freedom, production, 0)

    def _with_ghosts(self) -> set[str]:
        """The species that move, and those that are read in other cells than their own."""
        system = self._calibration.system
        graphs = [graph for one in system.species for own in one.transport.graphs.values() for graph in own]
        graphs += [condition.amount for one in system.species if one.moves for condition in one.boundary.values()]
        graphs += [one.flux for one in system.crossings]
        graphs += [one.wall.amount for one in system.species if symbols(one.wall.amount) & system.surfaces.keys()]
        read = symbols(*graphs).union(*(one.transport.cross for one in system.species))
        return {one.name for one in system.species if one.moves or one.name in read}

    def _fields(self, part: int) -> dict[str, int]:
        fields = {name: field for field, (name, own) in enumerate(self.slots) if own == part}
        return {name: fields[name] for name in self._names}

    def _find_fluxes(self, form: Form) -> tuple[tuple[Flux, ...], ...]:
        found: list[tuple[Flux, ...]] = []
        for species in self._calibration.system.species:
            tag = f"E{sum(map(bool, found))}"
            setting = Setting(self._calibration, species, tag, self.statics, form, self.bodies)
            kinds = KINDS_ON_SURFACES if species.surface else KINDS
            found.append(tuple(driven(flux, setting) for kind in kinds if (flux := kind(setting))))
            self._faces |= {species.name: Faces(setting)} if found[-1] and not species.surface else {}
        return tuple(found)

    def _find_ghosts(self) -> dict[tuple[int, int], Stage]:
        system, walls = self._calibration.system, {}
        moving = [
            Ghosted(one, own[0].conductance, self.bodies[one.name].inside, not system.has_source_walls)
            for one, own in zip(system.species, self._fluxes, strict=True)
            if own
        ]
        for axis, side in itertools.product(AXES[: self._calibration.lattice.dimension], (0, 1)):
            if found := ghosts(moving, self.field_of, axis, side, self.statics):
                slots = enumerate(self.slots[: self.moving_fields])
                walls[AXIS_OF[axis], side] = tuple(found.get(name, state(field)) for field, (name, _) in slots)
        return walls

    def _find_constants(self) -> Numbers:
        calibration, lattice, largest = (
            self._calibration,
            self._calibration.lattice,
            self._calibration.largest_diffusion,
        )
        numbers = {symbol(name): value for name, value in calibration.system.scope.constants.items()}
        links = links_weight(calibration.system, lattice) / lattice.spacing**2
        numbers |= {
            LEAST_SPACING: lattice.spacing,
            CELL_VOLUME: lattice.cell_volume,
            LARGEST_DIFFUSION: largest,
            LINKS: links,
            LAG: calibration.step if calibration.is_calibrated else self._wall_lag,
        }
        for axis, name in enumerate(lattice.axes):
            spacing = numbers[SPACING[name]] = lattice.spacings[axis]
            numbers |= {ORIGIN[name]: lattice.origin[axis], COUNT[name]: lattice.shape[axis]}
            for place, species in enumerate(calibration.system.species):
                diffusion = largest if isinstance(species.diffusion, Node) else species.diffusion
                numbers[balance_diffusion(place)] = calibration.balance_diffusions.get(species.name) or 1.0
                numbers[constant_emptying(place)] = links * (largest if species.surface else diffusion)
                diffusion = numbers[diffusion_of(place, axis)] = diffusion * species.transport.diagonal[axis]
                numbers[resistance(self.field_of[species.name], name)] = spacing / (diffusion or 1.0)
        return numbers

    def in_kernel(self, graphs: Sequence[Node]) -> list[Node]:
        """Each species' own term, such as its f, over its capacity and in a kernel's terms."""
        system = self._calibration.system
        placed = (in_body(graph, one, system, self.bodies) for graph, one in zip(graphs, system.species, strict=True))
        pairs = zip(self.statics.for_kernel(list(placed)), self.inverse_capacities.values(), strict=True)
        return [graph * inverse for graph, inverse in pairs]

    def restrained(self, reactions: Sequence[Node], is_foreseen: bool) -> list[Node]:
        """The reactions, less what a wall with a fixed value undoes at once."""
        shares = (self.walls.freedom(name, is_foreseen) for name in self._names)
        return [own if one is ONE else where(one, one * own, 0) for one, own in zip(shares, reactions, strict=True)]

    def fluxes_for(self, is_whole: bool) -> Fluxes:
        """Those that take a whole step of Δt, or a part of one."""
        fluxes = cast(Fluxes, self._fluxes)
        return fluxes if is_whole else tuple(tuple(flux.for_part_step() for flux in own) for own in fluxes)

    @property
    def rate_fluxes(self) -> tuple[tuple[RateFlux, ...], ...]:
        return cast(tuple[tuple[RateFlux, ...], ...], self._fluxes)

    def numbers(self, fraction: float, wall_offset: float) -> Numbers:
        """All that space needs for a step of `fraction` times Δt that begins `wall_offset` after START."""
        length = fraction * self._calibration.step
        offsets = {VALUE_OFFSET: wall_offset, FLUX_OFFSET: wall_offset + length / 2, END_OFFSET: wall_offset + length}
        numbers = self.constants | offsets | {LENGTH: length}
        for own in self.fluxes_for(fraction == 1):
            for flux in own:
                numbers |= flux.numbers(fraction)
        return numbers

    @property
    def _wall_lag(self) -> float:
        """The time in which a wall brings a cell to its value, in a rate of change. It is no stiffer than diffusion.

        The wall foresees all else that changes the cell, so a steady state does not depend on this time.
        """
        calibration = self._calibration
        rate = max(6 * calibration.largest_diffusion / calibration.lattice.spacing**2, calibration.transport_rate)
        return 1 / rate if rate else 1e-9 * calibration.step if calibration.step < math.inf else 1e-9

    @property
    def fastest_rates(self) -> list[float]:
        """For each species, a bound on the rate at which its ripples decay, apart from the `transport_rates`."""
        sums = zip(self._names, (sum(flux.fastest for flux in own) for own in self.rate_fluxes), strict=True)
        rates = {name: max(rate, 1 / self._wall_lag) if name in self.walls.names else rate for name, rate in sums}
        return [0.0 if name in self.balances else rate for name, rate in rates.items()]

    def rate_numbers(self) -> Numbers:
        """All that `rates` needs. Walls are taken at START."""
        numbers = (
            self.constants | dict.fromkeys((VALUE_OFFSET, FLUX_OFFSET, END_OFFSET), 0.0) | {LENGTH: self._wall_lag}
        )
        for own in self._fluxes:
            for flux in own:
                numbers |= flux.numbers(1.0)
        return numbers

    def before(self, part: int = 0) -> list[Node]:
        """The values that a stage finds."""
        return [state(field) for field in self._fields(part).values()]

    def between_cells(self, fluxes: Fluxes, part: int = 0) -> dict[str, Node]:
        """The values after one step of the fluxes, without the walls. Where a species has several, they add up."""
        fields, results = self._fields(part), {}
        for (name, field), own in zip(fields.items(), fluxes, strict=True):
            first = own[0].stepped(field, fields) if own else state(field)
            results[name] = first + LENGTH * total(cast(RateFlux, flux).rate(field, fields) for flux in own[1:])
        return results

    def rates_between_cells(self) -> dict[str, Node]:
        pairs = zip(self.field_of.items(), self.rate_fluxes, strict=True)
        return {name: total(flux.rate(field, self.field_of) for flux in own) for (name, field), own in pairs}

    def transported(self, fluxes: Fluxes, part: int = 0, foreseen: Sequence[Node] = ()) -> list[Node]:
        """The values after one step of the fluxes and the walls. `foreseen` is what the caller will add to them."""
        return list(self.walls.added(self.between_cells(fluxes, part), self.by_name(foreseen)).values())

    def rates(self, foreseen: Sequence[Node]) -> list[Node]:
        """The rates at which the fluxes and the walls change each species. `foreseen` is what else does, in LENGTH."""
        return list(self.walls.added(self.rates_between_cells(), self.by_name(foreseen)).values())

    def by_name(self, foreseen: Sequence[Node]) -> dict[str, Node]:
        """What a wall foresees. A species in balance is changed by all its terms together, in every method."""
        own = {name: LENGTH * production for name, production in self.balances.items()}
        return dict(zip(self._names, foreseen, strict=False)) | own

    @property
    def inside(self) -> Node:
        """Not 0 in the cells where any species lives."""
        own = list(dict.fromkeys(body.inside for body in self.bodies.values()))
        return ONE if ONE in own else own[0] if len(own) == 1 else total(Node("abs", one) for one in own)

    def within(self, name: str, value: Node, otherwise: float = 0.0) -> Node:
        """A value where a species lives."""
        inside = self.bodies[name].inside
        return value if inside is ONE else where(inside, value, otherwise)

    def where_free(self, name: str, value: Node, time: Node) -> Node:
        """A value where a species is neither held nor absent, and 0 elsewhere."""
        for region in (graphs[0] for held, graphs in self._holds if held == name):
            value = where(substitute([region], {"t": time})[0], 0, value)
        return self.within(name, value)

    def held_rate(self, name: str, rate: Node, time: Node) -> Node:
        """A rate of change where a species is free, and elsewhere that of the value which it is held at."""
        for region, value in (graphs for held, graphs in self._holds if held == name):
            region, slope = substitute([region, *derivatives([value], "t")], {"t": time})
            rate = where(region, where(Node("abs", slope) < math.inf, slope, 0), rate)
        return self.within(name, rate)

    def drawn_to_holds(self, name: str, rate: Node, delay: Node, time: Node) -> Node:
        """A rate of change, but where a species is held, that which would close its gap in the time `delay`."""
        values = dict(zip(self._names, self.before(), strict=True)) | {"t": time}
        for region, value in (substitute(graphs, values) for held, graphs in self._holds if held == name):
            rate = where(region, (value - values[name]) * (1 / delay), rate)
        return rate

    def constrained(self, values: Sequence[Node], time: Node) -> list[Node]:
        """The values with the holds applied, and 0 where a species does not live."""
        result = dict(zip(self._names, values, strict=True))
        for name, graphs in self._holds:
            region, value = substitute(graphs, result | {"t": time})
            result[name] = where(region, value, result[name])
        return [self.within(name, value) for name, value in result.items()]

    def stage(self, *parts: Sequence[Node]) -> Stage:
        """The stage that stores these values, one list for each part."""
        by_name = [dict(zip(self._names, values, strict=True)) for values in parts]
        return tuple(by_name[part][name] for name, part in self.slots)
