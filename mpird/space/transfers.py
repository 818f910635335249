"""What crosses one piece of wall in one cell, at any rate however large.

A flux F depends on the species at the wall, and those differ from the cell's by the flux times `depth`, which is d/D
for a wall a distance d from the centre. Within a step, the cell's own change counts too. Both are solved for at once,
with F taken as linear about the cell's values.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import ONE, ZERO, Node, larger, smaller, substitute, symbol, symbols, total, where
from mpird.expressions.linear import Factors

Values = Mapping[str, Node]
# A centre beyond the wall has a negative depth, which may take away this much of the wall's own resistance.
_MOST_CANCELLED = 0.75


@dataclass(frozen=True)
class Transfer:
    amount: Node
    """Per area and time, in terms of the species' symbols. For a fixed value, that less the species."""
    signs: Mapping[str, float]
    """1 for each species that gains it, and −1 for each that loses it."""
    is_value: bool = False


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


def _slopes(transfers: Sequence[Transfer], name: str, depth: Node) -> tuple[list[Node], list[Node]]:
    """Each transfer's slope by one species: for the way to the wall, and for the change within a step."""
    amounts, value = [one.amount for one in transfers], symbol(name)

    def damping(slopes: Sequence[Node]) -> Node:
        return -total(one.signs.get(name, 0) * slope for one, slope in zip(transfers, slopes, strict=True))

    across = within = derivatives(amounts, name)
    if name in symbols(*across):
        # An uptake that saturates has no slope, yet must not take more than there is. The chord from 0 sees that.
        chords = [(one - empty) / value for one, empty in zip(amounts, substitute(amounts, {name: ZERO}), strict=True)]
        is_steeper = where(value, damping(chords) > damping(across), 0)
        within = [where(is_steeper, chord, slope) for chord, slope in zip(chords, across, strict=True)]
        stiffness = smaller(Node("abs", damping(within) * depth), 1)
        across = [slope + stiffness * (steep - slope) for slope, steep in zip(across, within, strict=True)]
    # Growth is left explicit.
    return across, [slope if slope is ZERO else where(damping(within) < 0, 0, slope) for slope in within]


def crossing(transfers: Sequence[Transfer], depths: Values, softness: Values, changes: Values) -> dict[str, Node]:
    """What each species gains, per area and time, in terms of the species' symbols.

    `softness` is what a unit of flux adds to a cell in a step, and `changes` what else the step adds.
    """
    names = list(dict.fromkeys(name for one in transfers for name in one.signs))
    slopes = {name: _slopes(transfers, name, depths[name]) for name in names}
    matrix = [[ZERO] * len(transfers) for _ in transfers]
    for column, one in enumerate(transfers):
        parts = {name: sign * slopes[name][0][column] * depths[name] for name, sign in one.signs.items()}
        taken, added = (
            total(larger(sign * part, 0) for part in parts.values() if part is not ZERO) for sign in (1, -1)
        )
        own = ZERO if one.is_value else ONE
        shrunk = where(taken > added + _MOST_CANCELLED, (added + _MOST_CANCELLED) / taken, 1)
        for row in range(len(transfers)):
            entry = own + larger(added - taken, -_MOST_CANCELLED) if row == column else ZERO
            for name, sign in one.signs.items():
                across, within = (both[row] for both in slopes[name])
                if row != column:
                    entry = entry - sign * across * where(parts[name] > 0, shrunk * depths[name], depths[name])
                entry = entry - sign * within * softness[name]
            matrix[row][column] = entry
    right = [
        one.amount + total(slopes[name][1][row] * changes[name] for name in names) for row, one in enumerate(transfers)
    ]
    fluxes = (
        Factors(matrix).solve(right) if any(slope is not ZERO for own, _ in slopes.values() for slope in own) else right
    )
    return {
        name: total(one.signs.get(name, 0) * flux for one, flux in zip(transfers, fluxes, strict=True))
        for name in names
    }
