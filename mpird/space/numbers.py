"""The numbers that a stage gets at run time, so that its compiled code serves any lattice, step and parameters.

Each is declared once, as a symbol. A graph uses the symbol, and a `Numbers` table gives its value under the same
symbol. Those that only one flux or method needs are declared in its own file, with `number`.
"""

from typing import Any

from mpird.expressions.graph import Node, symbol
from mpird.lattice.geometry import AXES

Numbers = dict[Node, Any]


def number(name: str) -> Node:
    """The $ keeps it apart from the user's own names."""
    return symbol(f"${name}")


# The time of the whole step that a stage belongs to, and of the next. The time loop supplies both.
START, NEXT = number("start"), number("next")
# How long after START a step of the fluxes begins, has its middle and ends. A wall's value is taken at the first, a
# wall's flux at the second, and the value of a curved wall, which is implicit, at the third.
VALUE_OFFSET, FLUX_OFFSET, END_OFFSET = number("value_offset"), number("flux_offset"), number("end_offset")
# The length of that step. For a rate of change, the time in which a wall can bring a cell to its value.
LENGTH = number("transport_length")
# The same for a whole step, whichever leg is being taken.
LAG = number("wall_lag")
LEAST_SPACING, CELL_VOLUME, LARGEST_DIFFUSION = number("spacing"), number("volume"), number("largest_diffusion")
SPACING = {axis: number(f"spacing.{axis}") for axis in AXES}
ORIGIN = {axis: number(f"origin.{axis}") for axis in AXES}
COUNT = {axis: number(f"count.{axis}") for axis in AXES}


def resistance(field: int, axis: str) -> Node:
    """Δx/D, which turns a flux into a difference across one cell."""
    return number(f"resistance.{field}.{axis}")


def diffusion_of(species: int, axis: int = 0) -> Node:
    """A constant D, by the species' place in the config and one of the lattice's axes."""
    return number(f"diffusion.{species}.{axis}")
