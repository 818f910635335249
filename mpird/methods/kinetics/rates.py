"""The reactions' rates of change, f(u, x, t), at any values and time."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from mpird.expressions.derivative import derivatives, jacobian
from mpird.expressions.graph import ZERO, Node, substitute, where
from mpird.model.singularities import poles

# A graph for each species, in the config's order.
Vector = list[Node]


def moved(values: Sequence[Node], step: Node, slopes: Sequence[Node]) -> Vector:
    """Each value plus the step times its slope."""
    return [value + step * slope for value, slope in zip(values, slopes, strict=True)]


def size(value: Node) -> Node:
    return value if value is ZERO else Node("abs", value)


def largest(values: Iterable[Node]) -> Node:
    """The largest of the values, or 0 if there are none. A NaN is sure to be kept only if it comes first."""
    distinct = list(dict.fromkeys(value for value in values if value is not ZERO))
    return functools.reduce(lambda kept, other: where(kept < other, other, kept), distinct or [ZERO])


@dataclass(frozen=True)
class Kinetics:
    names: tuple[str, ...]
    rates: tuple[Node, ...]
    tallies: int = 0
    """How many of the last species only add up terms of the others. No step is judged by those."""

    @property
    def judged(self) -> int:
        return len(self.names) - self.tallies

    def at(self, graphs: Sequence[Node], values: Sequence[Node], time: Node) -> Vector:
        """Any graphs of the species and t, with those replaced."""
        return substitute(graphs, {**dict(zip(self.names, values, strict=True)), "t": time})

    def __call__(self, values: Sequence[Node], time: Node) -> Vector:
        return self.at(self.rates, values, time)

    @functools.cached_property
    def slopes(self) -> list[Vector]:
        """∂f/∂u, a row for each rate."""
        return jacobian(self.rates, self.names)

    def jacobian(self, values: Sequence[Node], time: Node) -> list[Vector]:
        entries, count = self.at([entry for row in self.slopes for entry in row], values, time), len(self.names)
        return [entries[n * count : (n + 1) * count] for n in range(count)]

    def drift(self, values: Sequence[Node], time: Node) -> Vector:
        """∂f/∂t. Where it is infinite, as for √t at 0, it counts as 0."""
        slopes = self.at(derivatives(self.rates, "t"), values, time)
        return [slope if slope is ZERO else where(size(slope) < float("inf"), slope, 0) for slope in slopes]

    def pole_approach(self, before: Sequence[Node], after: Sequence[Node], time: Node, later: Node) -> Node:
        """The largest share of its distance from a pole that a step has gone: 1 − (new divisor)/(old divisor).

        Past 1, the step has jumped over the pole.
        """
        divisors = poles(self.rates, self.names)
        pairs = zip(self.at(divisors, before, time), self.at(divisors, after, later), strict=True)
        return largest(where(old, 1 - new / old, 0) for old, new in pairs)
