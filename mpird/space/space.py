"""A run's space, as the time methods see it: its fields, fluxes, walls, holds and mask."""

import math
from collections.abc import Sequence
from typing import cast

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import ONE, Node, substitute, symbol, total, where
from mpird.lattice.geometry import AXES
from mpird.space.calibration import Calibration
from mpird.space.cells import AXIS_OF, Stage, state, static
from mpird.space.fluxes import KINDS
from mpird.space.fluxes.flux import Flux, Form, RateFlux, Setting, StepFlux
from mpird.space.numbers import COUNT, FLUX_OFFSET, ORIGIN, SPACING, VALUE_OFFSET, Numbers, resistance
from mpird.space.statics import Statics
from mpird.space.walls import ghost

# The fluxes of each species, in the config's order. One that stays put has none.
Fluxes = tuple[tuple[StepFlux, ...], ...]


class Space:
    """Lists of graphs have one for each species, in the config's order.

    A method may keep several `parts` of each species, such as u and f(u). Part 0 is the species itself.
    """

    def __init__(self, calibration: Calibration, parts: int, form: Form) -> None:
        system = calibration.system
        self._calibration, self._names = calibration, system.names
        self.statics = Statics(system)
        self._fluxes = self._find_fluxes(form)
        self.halo = max((flux.radius for own in self._fluxes for flux in own), default=0)
        moving = [name for name, own in zip(system.names, self._fluxes, strict=True) if own]
        # Fields that move come first, so that one slice is all that the halo needs.
        slots = [(name, part) for part in range(parts) for name in system.names]
        self.slots = sorted(slots, key=lambda slot: slot[0] not in moving)
        """The species and the part in each field."""
        self.moving_fields = len(moving) * parts
        self.field_of = self._fields(0)
        self._holds = [(hold.species, self.statics.for_kernel([hold.region, hold.value])) for hold in system.holds]
        self.mask_field = None if system.mask is None else self.statics.add(system.mask)
        self.walls = self._find_walls()
        """By axis and side, the ghosts of the faces where mirroring or wrapping is not enough."""
        self.constants = self._find_constants()

    def _fields(self, part: int) -> dict[str, int]:
        fields = {name: field for field, (name, own) in enumerate(self.slots) if own == part}
        return {name: fields[name] for name in self._names}

    def _find_fluxes(self, form: Form) -> tuple[tuple[Flux, ...], ...]:
        found: list[tuple[Flux, ...]] = []
        for species in self._calibration.system.species:
            tag = f"E{sum(map(bool, found))}"
            setting = Setting(self._calibration, species, tag, self.statics, form)
            found.append(tuple(filter(None, (kind(setting) for kind in KINDS))))
        return tuple(found)

    def _find_walls(self) -> dict[tuple[int, int], Stage]:
        moving = [(one, own[0]) for one, own in zip(self._calibration.system.species, self._fluxes, strict=True) if own]
        return {
            (AXIS_OF[axis], side): tuple(
                ghost(species, self.field_of[species.name], flux.conductance, axis, side, self.statics)
                for species, flux in moving
            )
            for axis in AXES[: self._calibration.lattice.dimension]
            for side in (0, 1)
            if not all(species.boundary[axis, side].is_plain for species, _ in moving)
        }

    def _find_constants(self) -> Numbers:
        calibration, lattice = self._calibration, self._calibration.lattice
        numbers = {symbol(name): value for name, value in calibration.system.scope.constants.items()}
        numbers[SPACING] = lattice.spacing
        for name, origin, count in zip(lattice.axes, lattice.origin, lattice.shape, strict=True):
            numbers |= {ORIGIN[name]: origin, COUNT[name]: count}
        for species in calibration.system.species:
            diffusion = calibration.largest_diffusion if isinstance(species.diffusion, Node) else species.diffusion
            numbers[resistance(self.field_of[species.name])] = lattice.spacing / (diffusion or 1.0)
        return numbers

    def fluxes_for(self, is_whole: bool) -> Fluxes:
        """Those that take a whole step of Δt, or a part of one."""
        fluxes = cast(Fluxes, self._fluxes)
        return fluxes if is_whole else tuple(tuple(flux.for_part_step() for flux in own) for own in fluxes)

    @property
    def rate_fluxes(self) -> tuple[tuple[RateFlux, ...], ...]:
        return cast(tuple[tuple[RateFlux, ...], ...], self._fluxes)

    def numbers(self, fraction: float, wall_offset: float) -> Numbers:
        """All that space needs for a step of `fraction` times Δt that begins `wall_offset` after START."""
        middle = wall_offset + fraction * self._calibration.step / 2
        numbers = self.constants | {VALUE_OFFSET: wall_offset, FLUX_OFFSET: middle}
        for own in self.fluxes_for(fraction == 1):
            for flux in own:
                numbers |= flux.numbers(fraction)
        return numbers

    def rate_numbers(self) -> Numbers:
        """All that `rates` needs. Walls are taken at START."""
        numbers = self.constants | {VALUE_OFFSET: 0.0, FLUX_OFFSET: 0.0}
        for own in self._fluxes:
            for flux in own:
                numbers |= flux.numbers(1.0)
        return numbers

    def before(self, part: int = 0) -> list[Node]:
        """The values that a stage finds."""
        return [state(field) for field in self._fields(part).values()]

    def transported(self, fluxes: Fluxes, part: int = 0) -> list[Node]:
        """The values after one step of the fluxes. Where a species has several, their changes add up."""
        fields, results = self._fields(part), []
        for field, own in zip(fields.values(), fluxes, strict=True):
            first, *others = [flux.stepped(field, fields) for flux in own] or [state(field)]
            results.append(first + total(other - state(field) for other in others))
        return results

    def rates(self) -> list[Node]:
        """The rates at which the fluxes change each species."""
        pairs = zip(self.field_of.values(), self.rate_fluxes, strict=True)
        return [total(flux.rate(field, self.field_of) for flux in own) for field, own in pairs]

    @property
    def inside(self) -> Node:
        """1 in the cells that the mask keeps."""
        return ONE if self.mask_field is None else static(self.mask_field)

    def where_free(self, name: str, value: Node, time: Node) -> Node:
        """A value where a species is neither held nor masked, and 0 elsewhere."""
        for region in (graphs[0] for held, graphs in self._holds if held == name):
            value = where(substitute([region], {"t": time})[0], 0, value)
        return value if self.mask_field is None else where(self.inside, value, 0)

    def held_rate(self, name: str, rate: Node, time: Node) -> Node:
        """A rate of change where a species is free, and elsewhere that of the value which it is held at."""
        for region, value in (graphs for held, graphs in self._holds if held == name):
            region, slope = substitute([region, *derivatives([value], "t")], {"t": time})
            rate = where(region, where(Node("abs", slope) < math.inf, slope, 0), rate)
        return rate if self.mask_field is None else where(self.inside, rate, 0)

    def constrained(self, values: Sequence[Node], time: Node) -> list[Node]:
        """The values with the holds and the mask applied."""
        given = dict(zip(self._names, values, strict=True))
        result = dict(given)
        for name, graphs in self._holds:
            region, value = substitute(graphs, given | {"t": time})
            result[name] = where(region, value, result[name])
        mask = self.mask_field
        return [value if mask is None else where(static(mask), value, 0) for value in result.values()]

    def stage(self, *parts: Sequence[Node]) -> Stage:
        """The stage that stores these values, one list for each part."""
        by_name = [dict(zip(self._names, values, strict=True)) for values in parts]
        return tuple(by_name[part][name] for name, part in self.slots)
