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
# How long after START a wall's value and a wall's flux are taken.
VALUE_OFFSET, FLUX_OFFSET = number("value_offset"), number("flux_offset")
SPACING = number("spacing")
ORIGIN = {axis: number(f"origin.{axis}") for axis in AXES}
COUNT = {axis: number(f"count.{axis}") for axis in AXES}


def resistance(field: int) -> Node:
    """Δx/D, which turns a flux into a difference across one cell."""
    return number(f"resistance.{field}")
