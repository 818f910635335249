"""What a wall's law says, in terms of the symbols of the species' values on the wall."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mpird.expressions.graph import Node

Values = Mapping[str, Node]


@dataclass(frozen=True)
class Transfer:
    """One flux through a wall. It is computed once for all its species, so what one loses another gains exactly."""

    amount: Node
    """Per area and time."""
    signs: Mapping[str, float]
    """1 for each species that gains it, and −1 for each that loses it."""
    ends: Sequence[str] = ()
    """The species between which `inflow` reports it."""


def _signed(graph: Node) -> tuple[float, Node]:
    """A sign and a graph whose product it is, so that −k·u and k·u are seen to be one transfer."""
    if graph.operation == "negative":
        sign, rest = _signed(graph.operands[0])
        return -sign, rest
    if graph.operation in ("multiply", "divide"):
        (one, left), (other, right) = map(_signed, graph.operands)
        return one * other, graph.with_operands([left, right])
    return (-1.0, -graph) if graph.operation == "constant" and graph.detail < 0 else (1.0, graph)


def wall_transfers(fluxes: Values) -> list[Transfer]:
    """From each species' flux. What one loses and another gains is then conserved to rounding."""
    signs: dict[Node, dict[str, float]] = {}
    for name, flux in fluxes.items():
        sign, amount = _signed(flux)
        if amount.operation == "subtract" and (swapped := amount.with_operands(amount.operands[::-1])) in signs:
            sign, amount = -sign, swapped
        signs.setdefault(amount, {})[name] = sign
    return [Transfer(amount, own) for amount, own in signs.items()]
