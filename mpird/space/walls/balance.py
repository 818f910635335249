"""Solving for the fluxes through a piece of wall, at any rate however large.

Each species' value on the wall is a straight line in what it gains: w = base + resistance × gain. The fluxes q must
equal their laws at those values. For linear laws that is one linear system. Others take Newton's method, in a loop
that only the cells which need it go round.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mpird.expressions.derivative import jacobian
from mpird.expressions.graph import (
    JUMPS,
    ONE,
    ZERO,
    Node,
    constant,
    frozen,
    larger,
    sloping_as,
    smaller,
    substitute,
    symbols,
    total,
    walk,
    where,
)
from mpird.expressions.linear import Factors
from mpird.space.cells import repeated
from mpird.space.walls.laws import Transfer, Values

# A law that feeds on its own species faster than that can diffuse away has no balance on this lattice. Its pivot stops
# here, so that the flux keeps its sign.
_LEAST_PIVOT = 0.25
_MOST_ITERATIONS = 64
_POLYNOMIAL = ("symbol", "add", "subtract", "multiply", "negative")


class Line(NamedTuple):
    base: Node
    resistance: Node


def gains(transfers: Sequence[Transfer], fluxes: Sequence[Node]) -> dict[str, Node]:
    """What each species gains from the fluxes of some transfers."""
    names = dict.fromkeys(name for one in transfers for name in one.signs)
    return {name: total(one.signs.get(name, 0) * q for one, q in zip(transfers, fluxes, strict=True)) for name in names}


class Balance:
    """`lines` has one for each species that gains or loses. `others` has the values of the rest."""

    def __init__(self, transfers: Sequence[Transfer], lines: Mapping[str, Line], others: Values) -> None:
        self._transfers, self._others = transfers, others
        self._lines = {name: lines[name] for name in gains(transfers, [ZERO] * len(transfers))}
        self._amounts = [one.amount for one in transfers]
        self._slopes = [entry for row in jacobian(self._amounts, list(self._lines)) for entry in row]

    def _shifts(self, fluxes: Sequence[Node]) -> dict[str, Node]:
        """How far some fluxes move the values on the wall."""
        return {name: self._lines[name].resistance * gain for name, gain in gains(self._transfers, fluxes).items()}

    def values(self, fluxes: Sequence[Node]) -> dict[str, Node]:
        """Those of all species on the wall."""
        return {**self._others} | {name: self._lines[name].base + one for name, one in self._shifts(fluxes).items()}

    def _newton_step(self, fluxes: Sequence[Node]) -> list[Node]:
        """The δq with (I − ∂law/∂w · ∂w/∂q) δq = law(w) − q."""
        count, found = len(fluxes), substitute([*self._amounts, *self._slopes], self.values(fluxes))
        slopes, matrix = iter(found[count:]), []
        for row in range(count):
            pulls = {name: next(slopes) * line.resistance for name, line in self._lines.items()}
            entries = [-total(sign * pulls[name] for name, sign in one.signs.items()) for one in self._transfers]
            entries[row] = ONE if entries[row] is ZERO else larger(1 + entries[row], _LEAST_PIVOT)
            matrix.append(entries)
        return Factors(matrix).solve([law - flux for law, flux in zip(found, fluxes, strict=False)])

    def _advance(self, carried: list[Node], rounding: float) -> list[Node]:
        """One step of Newton's method, with two guards that make it converge from any start.

        A step stops where a species reaches zero, since a law such as w/(K + w) has a pole just beyond. And once a step
        has turned back, none is again longer than half of the one before it. That halves the interval around the root
        where Newton's method alone would go round in circles, as it does on a Hill function or a switch.
        """
        count = len(self._transfers)
        (tries, _, longest), fluxes, last = carried[:3], carried[3 : 3 + count], carried[3 + count :]
        step, values = self._newton_step(fluxes), self.values(fluxes)
        shifts, earlier, limits, lengths, earlier_lengths, alike = (
            self._shifts(step),
            self._shifts(last),
            [],
            [],
            [],
            [],
        )
        for name, line in self._lines.items():
            size = larger(Node("abs", line.base), Node("abs", values[name]))
            scale = where(size, size, where(shifts[name], Node("abs", shifts[name]), 1))
            now, before = shifts[name] / scale, earlier[name] / scale
            lengths.append(Node("abs", now))
            earlier_lengths.append(Node("abs", before))
            alike.append(now * before)
            overshoot = -shifts[name] / values[name]
            limits.append(where(Node("abs", values[name]) > 16 * rounding * scale, larger(overshoot, 1), 1))
        length = total(lengths)
        longest = where(total(alike) < 0, smaller(longest, 0.5 * total(earlier_lengths)), longest)
        shrink = functools.reduce(larger, limits, where(length > longest, length / longest, 1))
        step = [one / shrink for one in step]
        # Newton's next step would be about the square of this one, and a halving is done when rounding is reached.
        goes_on = (length > rounding**0.75) * (longest > rounding) * (tries < _MOST_ITERATIONS)
        if self._is_smooth:
            # The last two steps tell the factor before that square.
            goes_on = goes_on * (length * length * length > rounding * total(earlier_lengths) * total(earlier_lengths))
        return [tries + 1, goes_on, longest, *(q + one for q, one in zip(fluxes, step, strict=True)), *step]

    def fluxes(self, is_needed: Node = ONE, rounding: float = 2.0**-52) -> list[Node]:
        """That of each transfer. They are right where `is_needed` is not 0."""
        none = [ZERO] * len(self._transfers)
        if not self.iterates:
            return self._newton_step(none) if none else []
        first = [ZERO, Node("not_equal", is_needed, 0), constant(math.inf), *none, *none]
        found = repeated(first, lambda own: own[1], lambda own: self._advance(own, rounding))[3 : 3 + len(none)]
        # A root moves with the values around it just as one more of Newton's steps does.
        return [*map(sloping_as, found, self._newton_step([*map(frozen, found)]))]

    @property
    def _is_smooth(self) -> bool:
        """Whether the laws are polynomials in the values on the wall, as those of mass action are."""
        nodes = (node for node in walk(self._amounts) if node.operation not in _POLYNOMIAL)
        return symbols(*(node.operands[0] if node.operation == "where" else node for node in nodes)).isdisjoint(
            self._lines
        )

    @property
    def iterates(self) -> bool:
        """Whether a law is not linear. A switch, as in −k (w > 0), is not, though it has no slope."""
        jumps = (node for node in walk(self._amounts) if node.operation in JUMPS - {"where"})
        return not symbols(*self._slopes, *jumps).isdisjoint(self._lines)
