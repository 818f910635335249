"""What a species' error is set against."""

import math
from typing import Any

import numpy as np

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import ZERO, Node, rewrite, symbol, symbols, walk
from mpird.expressions.intervals import enclose
from mpird.methods.control import NOTHING
from mpird.model.species import Species
from mpird.model.system import System

# A gate that has opened by less than this share is shut.
_SHUT = 1e-12
_SATURATING = symbol("saturating share")


def scale_of(size: Any, highest: Any, lowest: Any, is_single: bool) -> Any:
    """What a species' error is divided by.

    That is its size now, but no less than a hundredth of its peak, so that a species which dies out draws no warning.
    It is also no more than the species has varied, so that a pattern on a large background counts. In single precision
    a smaller variation counts, as it may be lost altogether.
    """
    peak = np.maximum(highest, -lowest)
    return np.minimum(np.maximum(size, 0.01 * peak), np.maximum(highest - lowest, (1e-4 if is_single else 0.05) * peak))


def _vanishes_with(graph: Node, name: str) -> bool:
    """Whether a graph is zero whenever the species is, as far as its sums and products show."""
    zeros = {symbol(name), ZERO}
    for node in walk([graph]):
        is_zero = [operand in zeros for operand in node.operands]
        if (
            (node.operation == "multiply" and any(is_zero))
            or (node.operation in ("divide", "negative") and is_zero[0])
            or (node.operation in ("add", "subtract") and all(is_zero))
        ):
            zeros.add(node)
    return graph in zeros


def _bounded(node: Node, _: Node) -> Node:
    """Interval arithmetic cannot see that a/(a + b) is a share, as in a Hill function."""
    if node.operation == "divide" and node.operands[1].operation == "add":
        top, bottom = node.operands
        for part in bottom.operands:
            if top is part or (top.operation == "multiply" and part in top.operands):
                return _SATURATING if top is part else _SATURATING * top.operands[top.operands[0] is part]
    return node


def _full_opening(species: Species, system: System) -> float:
    """The level that a species' own rate could drive it to, or 0 if the rate does not tell.

    A gate's rate holds a difference a − b u, as in (w∞ − u)/τ and α (1 − u), and the level is the largest |a/b| for any
    values of the species. One that only multiplies itself is no gate, and its smallest seed matters.
    """
    name, levels = species.name, []
    if _vanishes_with(species.reaction, name):
        return 0.0
    ranges = {key: (value, value) for key, value in system.scope.constants.items()} | {_SATURATING.detail: (0.0, 1.0)}
    for node in (node for node in walk([species.reaction]) if node.operation == "subtract"):
        for target, own in (node.operands, node.operands[::-1]):
            if own is symbol(name) or (own.operation in ("multiply", "divide") and _vanishes_with(own, name)):
                (slope,) = derivatives([own], name)
                if name not in symbols(slope):
                    (bounds,) = enclose(rewrite([target / slope], _bounded), ranges)
                    levels.append(float(np.abs(bounds).max()))
    return min((level for level in levels if 0 < level < math.inf), default=0.0)


def least_scales(system: System) -> np.ndarray:
    """For each species, the size below which it is as good as absent.

    At the foot of a steep sigmoid a gate grows fast beside its own size, and stays shut. Being small proves nothing, as
    units are free, so it is set against its full opening. What it does to other species is judged in those.
    """
    return np.array([max(NOTHING, _SHUT * _full_opening(species, system)) for species in system.species])
