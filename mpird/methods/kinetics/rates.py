"""The reactions' rates of change, f(u, x, t), at any values and time."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpird.expressions.graph import Node, substitute

# A graph for each species, in the config's order.
Vector = list[Node]


def moved(values: Sequence[Node], step: Node, slopes: Sequence[Node]) -> Vector:
    return [value + step * slope for value, slope in zip(values, slopes, strict=True)]


@dataclass(frozen=True)
class Kinetics:
    names: tuple[str, ...]
    rates: tuple[Node, ...]

    def at(self, graphs: Sequence[Node], values: Sequence[Node], time: Node) -> Vector:
        """Any graphs of the species and t, with those replaced."""
        return substitute(graphs, {**dict(zip(self.names, values, strict=True)), "t": time})

    def __call__(self, values: Sequence[Node], time: Node) -> Vector:
        return self.at(self.rates, values, time)
