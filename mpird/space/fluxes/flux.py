"""What every kind of flux is given, and what it must provide."""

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


@dataclass(frozen=True)
class Setting:
    """What a kind of flux decides by, for one species."""

    calibration: Calibration
    species: Species
    tag: str
    """Sets this species' run-time numbers apart from the others'. Unlike a name, it is the same in any model."""
    statics: Statics
    """Where to ask for fields that are computed once."""
    scales_one_stencil: bool
    """Slower species take a share of the fastest one's stencil, as in (2.43), and not one matched at their own γ."""


class Flux(Hashable, Protocol):
    """One species' movement over one step. It may equal another only if their graphs are equal."""

    @property
    def radius(self) -> int:
        """How many cells away it reads."""

    @property
    def most_damped(self) -> float:
        """What a step multiplies the finest ripple by."""

    @property
    def conductance(self) -> Node:
        """The cell's own D as a share of the largest, where D varies, and otherwise 1. Walls need it."""

    def stepped(self, field: int, fields: FieldOf) -> Node:
        """The species in `field` after a step of this flux alone."""

    def numbers(self, fraction: float) -> Numbers:
        """Those that `stepped` needs, for a step of `fraction` times Δt."""

    def for_part_step(self) -> "Flux":
        """What takes a step shorter than Δt: itself, unless it is tuned to a whole one."""
