"""Bounds on a graph's value while its symbols range over intervals.

Sampling can miss a narrow feature, and bounds cannot. They may be wider than the truth, but narrow with the intervals.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mpird.expressions.evaluate import numpy_function
from mpird.expressions.graph import Node, walk

# The lowest and the highest value, as numbers or arrays.
Interval = tuple[Any, Any]
ANYTHING = (-math.inf, math.inf)
_RISING = {"add", "minimum", "maximum", "exp", "sinh", "tanh", "atan", "erf", "floor", "ceil"}
# Functions that rise or fall throughout, with the range of arguments that they take.
_MONOTONIC: dict[str, Interval] = {"sqrt": (0, math.inf), "log": (0, math.inf), "asin": (-1, 1), "acos": (-1, 1)}
_MONOTONIC |= {"erfc": ANYTHING, "negative": ANYTHING}


def _hull(*values: Any) -> Interval:
    """NaN is passed over, as 0 × ∞ at one corner says nothing about the others."""
    return functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)


def _unless(is_unbounded: Any, bounds: Interval) -> Interval:
    return np.where(is_unbounded, -math.inf, bounds[0]), np.where(is_unbounded, math.inf, bounds[1])


def _corners(operation: str, a: Interval, b: Interval) -> Interval:
    return _hull(*(numpy_function(operation)(one, other) for one in a for other in b))


def _has_zero(a: Interval) -> Any:
    return (a[0] <= 0) & (a[1] >= 0)


def _size(a: Interval) -> Interval:
    low, high = _hull(np.abs(a[0]), np.abs(a[1]))
    return np.where(_has_zero(a), 0.0, low), high


def _passes(a: Interval, phase: float, period: float) -> Any:
    return np.floor((a[1] - phase) / period) > np.floor((a[0] - phase) / period)


def _wave(function: Callable[..., Any], crest: float, a: Interval) -> Interval:
    low, high = _hull(function(a[0]), function(a[1]))
    return np.where(_passes(a, crest + math.pi, math.tau), -1.0, low), np.where(_passes(a, crest, math.tau), 1.0, high)


def _power(a: Interval, b: Interval) -> Interval:
    low, high = _corners("power", a, b)
    crosses = (a[0] < 0) & (a[1] > 0)
    bounds = np.where(crosses, np.fmin(low, 0), low), high
    return _unless((crosses & (b[0] < 0)) | ((a[0] < 0) & (b[0] < b[1])), bounds)


def _equal(a: Interval, b: Interval) -> Interval:
    return 1.0 * ((a[0] == b[1]) & (a[1] == b[0])), 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))


def _where(condition: Interval, chosen: Interval, otherwise: Interval) -> Interval:
    never, always = _equal(condition, (0.0, 0.0))[0] == 1, ~np.asarray(_has_zero(condition))
    either = _hull(*chosen, *otherwise)
    low, high = (np.where(always, chosen[n], np.where(never, otherwise[n], either[n])) for n in (0, 1))
    return low, high


_RULES: dict[str, Callable[..., Interval]] = {
    "subtract": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "multiply": lambda a, b: _corners("multiply", *[_size(a)] * 2) if a is b else _corners("multiply", a, b),
    "divide": lambda a, b: _unless(_has_zero(b), _corners("divide", a, b)),
    "power": _power,
    "abs": _size,
    "cosh": lambda a: (np.cosh(_size(a)[0]), np.cosh(_size(a)[1])),
    "sin": functools.partial(_wave, np.sin, math.pi / 2),
    "cos": functools.partial(_wave, np.cos, 0.0),
    "tan": lambda a: _unless(_passes(a, math.pi / 2, math.pi), (np.tan(a[0]), np.tan(a[1]))),
    "atan2": lambda a, b: _unless(_has_zero(a) & (b[0] <= 0), _corners("atan2", a, b)),
    "less": lambda a, b: (1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])),
    "less_equal": lambda a, b: (1.0 * (a[1] <= b[0]), 1.0 * (a[0] <= b[1])),
    "equal": _equal,
    "not_equal": lambda a, b: (1 - _equal(a, b)[1], 1 - _equal(a, b)[0]),
    "where": _where,
}


def enclose(roots: Sequence[Node], ranges: Mapping[str, Interval]) -> list[Interval]:
    """A symbol that `ranges` lacks, or a random number, may be anything."""
    known: dict[Node, Interval] = {}
    with np.errstate(all="ignore"):
        for node in walk(roots):
            operation, operands = node.operation, [known[operand] for operand in node.operands]
            if operation == "constant":
                known[node] = (node.detail, node.detail)
            elif not operands:
                known[node] = ranges.get(node.detail, ANYTHING)
            elif operation == "pieces":
                known[node] = node.detail.bounds(*np.broadcast_arrays(*operands[0]))
            elif operation in _RISING:
                low, high = (numpy_function(operation)(*ends) for ends in zip(*operands, strict=True))
                known[node] = low, high
            elif operation in _MONOTONIC:
                ends = (np.clip(end, *_MONOTONIC[operation]) for end in operands[0])
                known[node] = _hull(*map(numpy_function(operation), ends))
            else:
                known[node] = _RULES[operation](*operands)
    return [known[root] for root in roots]
