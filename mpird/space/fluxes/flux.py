"""What every kind of flux is given, and what it must provide."""

import enum
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Protocol

from mpird.expressions.graph import Node
from mpird.model.system import Species
from mpird.space.calibration import Calibration
from mpird.space.numbers import Numbers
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

    @property
    def uniform_diffusion(self) -> float:
        """D, if it is the same in all cells and there is no mask, and otherwise 0."""
        diffusion = self.species.diffusion
        return 0.0 if isinstance(diffusion, Node) or self.calibration.system.mask is not None else diffusion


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
