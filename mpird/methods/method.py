"""What a time method provides, and what all of them share."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpird.config.schema import SchemeSection
from mpird.errors import InputError
from mpird.methods.kinetics.rates import Kinetics
from mpird.model.system import System
from mpird.space.cells import Stage
from mpird.space.limits import OrderLimit
from mpird.space.numbers import START, Numbers, number
from mpird.space.space import Fluxes, Space

if TYPE_CHECKING:
    from mpird.methods.plan import Plan

# How long after START the kinetics begin, and how long they run.
OFFSET, SPAN = number("offset"), number("span")
TIME = START + OFFSET


@dataclass(frozen=True)
class Leg:
    """Stages with the numbers for one use of them."""

    stages: tuple[Stage, ...]
    numbers: Numbers


class Method:
    """A subclass gives `stages`, `whole_step`, `part_step` and `order_limits`."""

    stride = 1
    """A whole step's length, in Δt."""
    parts = 1
    """The fields that it keeps for each species."""
    copies = 3
    """Of those fields in memory: two to step between, and one for a time between steps that takes two stages."""
    kinetic_limit = 2.0
    """The largest stable Δt × rate for explicit kinetics."""
    first_step_differs = False
    scales_one_stencil = False
    """See `Setting`."""
    reacts_beside_diffusion = False
    """Explicit kinetics and diffusion start from the same values, and so share one limit of stability."""
    implicit_advice = 'scheme.kinetics = "implicit"'
    """The keys that give this run implicit kinetics."""

    def __init__(self, plan: "Plan") -> None:
        self.plan = plan
        self.space = Space(plan, self.parts, self.scales_one_stencil)
        rates = self.space.statics.for_kernel([species.reaction for species in plan.system.species])
        self.kinetics = Kinetics(plan.system.names, tuple(rates))
        self._cached_stages = functools.cache(self.stages)

    @classmethod
    def refuse(cls, scheme: SchemeSection, system: System) -> None:
        """Raise an `InputError` that names a feature which this method cannot take."""
        for key in system.noise_keys:
            raise InputError(f'{key}: noise cannot be combined with {scheme.method}. Use scheme.method = "euler".')

    @classmethod
    def order_limits(cls, scheme: SchemeSection, system: System, excess: float) -> list[OrderLimit]:
        """What the method itself does to the order in Δx. `excess` is γ/γ_N."""
        raise NotImplementedError

    def stages(self, fluxes: Fluxes) -> tuple[Stage, ...]:
        """The graphs of one step, in terms of TIME and SPAN."""
        raise NotImplementedError

    def whole_step(self, steps: int) -> Leg:
        """The next step of the trajectory, after `steps` whole ones."""
        raise NotImplementedError

    def part_step(self, steps: int, rest: float) -> list[Leg]:
        """The legs that lead from the state after `steps` whole steps to the solution a time `rest` later."""
        raise NotImplementedError

    def priming(self) -> Leg | None:
        """What derives the other parts from the species, at the start and after a restart."""
        return None

    def leg(self, fraction: float, span: float, offset: float = 0.0, wall_offset: float = 0.0) -> Leg:
        """Fluxes for `fraction` of Δt from `wall_offset`, and kinetics for `span` from `offset`."""
        numbers = self.space.numbers(fraction, wall_offset) | {SPAN: span, OFFSET: offset}
        return Leg(self._cached_stages(self.space.fluxes_for(fraction)), numbers)

    @property
    def is_implicit(self) -> bool:
        return self.plan.config.scheme.kinetics == "implicit"
