"""How the lattice sees a pool, or a sum over itself: as a straight line in time, which is drawn anew for each stretch.

The line's numbers are among the scope's constants, so kernels take them at run time. As it holds t, nothing that uses
it is taken as fixed, and every method evaluates it at the right moment of its step.
"""

import math

from mpird.expressions.graph import Node, symbol

# The time at which the lines have their levels.
PIVOT = "pivot of the lines"


def level_of(name: str) -> str:
    return f"level of {name}"


def slope_of(name: str) -> str:
    return f"slope of {name}"


def line_of(name: str) -> Node:
    """level + slope (t − pivot). The maximum changes nothing, but keeps it whole where rates are multiplied out."""
    return Node("maximum", symbol(level_of(name)) + symbol(slope_of(name)) * (symbol("t") - symbol(PIVOT)), -math.inf)
