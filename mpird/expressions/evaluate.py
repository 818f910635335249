"""Evaluating graphs with NumPy: for constants, initial conditions and whatever else is done rarely."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mpird.expressions.graph import Node, walk

_RENAMED = {"quick_exp2": "exp2", "asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2"}
_SPECIAL: dict[str, Callable[..., Any]] = {
    "where": lambda condition, chosen, otherwise: np.where(condition != 0, chosen, otherwise),
    "quick_exp2m1": lambda bits: np.expm1(bits * math.log(2)),
    "erf": np.vectorize(math.erf, otypes=[float]),
    "erfc": np.vectorize(math.erfc, otypes=[float]),
}


def numpy_function(operation: str) -> Callable[..., Any]:
    return _SPECIAL.get(operation) or getattr(np, _RENAMED.get(operation, operation))


@functools.lru_cache(maxsize=64)
def _program(roots: tuple[Node, ...]) -> list[tuple[Node, list[Node]]]:
    """Each node in order, with those whose values are not needed after it. A time loop asks for the same again."""
    order = walk(roots)
    last_user = {operand: node for node in order for operand in node.operands}
    for root in roots:
        last_user.pop(root, None)
    return [(node, [part for part in set(node.operands) if last_user.get(part) is node]) for node in order]


@functools.lru_cache(maxsize=64)
def symbols_needed(roots: tuple[Node, ...]) -> frozenset[str]:
    """The names that `evaluate` must be given values for."""
    return frozenset(node.detail for node, _ in _program(roots) if node.operation == "symbol")


def evaluate(
    roots: Sequence[Node], values: Mapping[str, Any], random: Callable[[int], np.ndarray] | None = None
) -> list[np.ndarray]:
    """The roots' values in double precision. `random` draws from a stream.

    Arrays in `values` should be flat, contiguous and equally long. NumPy then takes the same path
    for every element, and no bit depends on how the lattice was cut.
    """
    known: dict[Node, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for node, spent in _program(tuple(roots)):
            if node.operation == "constant":
                result = node.detail
            elif node.operation == "symbol":
                result = values[node.detail]
            elif node.operation == "random" and random:
                result = random(node.detail)
            elif node.operation == "pieces":
                result = node.detail(known[node.operands[0]])
            else:
                result = numpy_function(node.operation)(*[known[operand] for operand in node.operands])
            known[node] = np.asarray(result, dtype=np.float64)
            for operand in spent:
                del known[operand]
    return [known[root] for root in roots]
