"""What every kind of flux is given, and what it must provide."""

import enum
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

from mpird.expressions.graph import Node
from mpird.model.species import Species
from mpird.space.calibration import Calibration
from mpird.space.capacities import inverse_capacity
from mpird.space.numbers import Numbers
from mpird.space.shapes.fields import BodyFields
from mpird.space.statics import Statics

# Each species' field, among those that a stage reads.
FieldOf = Mapping[str, int]


class Form(enum.Enum):
    """How a time method wants its fluxes."""

    SHARED_STEP = "a `StepFlux`, in which slower species take a share of the fastest one's stencil, as in (2.43)"
    MATCHED_STEP = "a `StepFlux`, with a stencil matched at each species' own γ"
    RATE = "a `RateFlux`"


@dataclass(frozen=True)
class Setting:
    """What a kind of flux decides by, for one species."""

    calibration: Calibration
    species: Species
    tag: str
    """Sets this species' run-time numbers apart from the others'. Unlike a name, it is the same in any model."""
    statics: Statics
    """Where to ask for fields that are computed once."""
    form: Form
    bodies: Mapping[str, BodyFields]
    """Where each species lives."""

    @property
    def body(self) -> BodyFields:
        return self.bodies[self.species.name]

    @property
    def place(self) -> int:
        """The species' number in the config."""
        return self.calibration.system.names.index(self.species.name)

    @property
    def inverse_capacity(self) -> Node:
        return inverse_capacity(self.species, self.calibration, self.body, self.statics)

    def of(self, name: str) -> "Setting":
        """The same for another species."""
        return replace(self, species=self.calibration.system.named(name))

    @property
    def _along_axes(self) -> list[float]:
        return [
            d * f * f for d, f in zip(self.species.transport.diagonal, self.calibration.lattice.fineness, strict=True)
        ]

    @property
    def ratios(self) -> tuple[float, ...]:
        """Each axis's D/Δx², as a share of the largest."""
        return tuple(own / max(self._along_axes) for own in self._along_axes)

    @property
    def constant_diffusion(self) -> float:
        """The largest D/Δx² times the least Δx², if D is constant, and otherwise 0."""
        diffusion = self.species.diffusion
        return 0.0 if isinstance(diffusion, Node) else diffusion * max(self._along_axes)

    @property
    def is_isotropic(self) -> bool:
        return min(self.ratios) == 1

    @property
    def is_uniform(self) -> bool:
        """Whether one stencil serves all cells. A skewed one can go negative, which general transport must not."""
        can_skew = not self.calibration.system.has_source_walls and self.calibration.config.scheme.stencil != "classic"
        return bool(self.constant_diffusion) and self.body.is_box and (self.is_isotropic or can_skew)

    @property
    def is_masked(self) -> bool:
        """Whether a mask is all that keeps it from being uniform."""
        system, body = self.calibration.system, self.body
        is_plain = self.is_isotropic and body.is_flat and not (system.domain_keys or system.transport_keys)
        return bool(self.constant_diffusion) and system.mask is not None and is_plain


class Flux(Hashable, Protocol):
    """One species' movement between cells. It may equal another only if their graphs are equal."""

    @property
    def radius(self) -> int:
        """How many cells away it reads."""

    @property
    def conductance(self) -> Node:
        """The cell's own D as a share of the largest, where D varies, and otherwise 1. Walls need it."""

    def numbers(self, fraction: float) -> Numbers:
        """Those in its graph, for a step of `fraction` times Δt."""


class StepFlux(Flux, Protocol):
    """For the methods whose step is fixed."""

    @property
    def most_damped(self) -> float:
        """What a step multiplies the finest ripple by."""

    def stepped(self, field: int, fields: FieldOf) -> Node:
        """The species in `field` after a step of this flux alone."""

    def for_part_step(self) -> "StepFlux":
        """What takes a step shorter than Δt: itself, unless it is tuned to a whole one."""


class RateFlux(Flux, Protocol):
    """For the methods that choose their own steps."""

    @property
    def fastest(self) -> float:
        """A bound on the rate at which any ripple decays."""

    def rate(self, field: int, fields: FieldOf) -> Node:
        """The rate at which this flux changes the species in `field`."""
