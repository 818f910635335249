"""Multiplying rates out into their terms, so that the same term can be found in two rates however they are written."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import ONE, Node, largest_parts, walk
from mpird.model.products import PRODUCTS, factors
from mpird.model.scope import Scope

# Factors with their powers, in any order.
Product = frozenset[tuple[Node, int]]
# A product of sums that would have more terms than this keeps the longer sum as one factor.
_MOST_TERMS = 128


class Term(NamedTuple):
    number: float
    """The value of its constant factors."""
    constants: frozenset[Node]
    """The numbers and parameters that those are made of."""
    forcing: Product
    """The factors that vary in space or time, but hold no species."""
    product: Product
    """The factors that hold species."""

    def times(self, other: "Term") -> "Term":
        forcing, product = _joined(self.forcing, other.forcing), _joined(self.product, other.product)
        return Term(self.number * other.number, self.constants | other.constants, forcing, product)


_UNIT = Term(1.0, frozenset(), frozenset(), frozenset())


def _joined(one: Product, other: Product) -> Product:
    if not (one and other):
        return one or other
    powers = Counter(dict(one))
    powers.update(dict(other))
    return frozenset(pair for pair in powers.items() if pair[1])


def negated(terms: Iterable[Term]) -> list[Term]:
    return [term._replace(number=-term.number) for term in terms]


class Expansion:
    """The terms of some rates. Functions and divisors stay whole, as factors."""

    def __init__(self, rates: Sequence[Node], scope: Scope) -> None:
        names = set(scope.species)
        self._species: dict[Node, frozenset[str]] = {}
        for node in walk(rates):
            own = [node.detail] if node.operation == "symbol" and node.detail in names else []
            self._species[node] = frozenset(own).union(*(self._species[part] for part in node.operands))
        fixed = walk(largest_parts(rates, scope.adds_no_variation))
        self._values: Mapping[Node, float] = dict(zip(fixed, map(float, evaluate(fixed, scope.constants)), strict=True))
        found: dict[Node, list[Term]] = {}
        for node in walk(rates, stop=self._is_whole):
            found[node] = [self._factor(node)] if self._is_whole(node) else self._expanded(node, found)
        self.terms = [found[rate] for rate in rates]

    def species_in(self, product: Iterable[tuple[Node, int]]) -> frozenset[str]:
        return frozenset().union(*(self._species[factor] for factor, _ in product))

    def _is_whole(self, node: Node) -> bool:
        return node in self._values or node.operation not in ("add", "subtract", *PRODUCTS)

    def _factor(self, node: Node, power: int = 1) -> Term:
        if node in self._values:
            value, leaves = self._values[node], (part for part in walk([node]) if not part.operands and part is not ONE)
            number = value if power == 1 else 1 / value if value else float("inf")
            return _UNIT._replace(number=number, constants=frozenset(leaves))
        own = frozenset([(node, power)])
        return _UNIT._replace(product=own) if self._species[node] else _UNIT._replace(forcing=own)

    def _expanded(self, node: Node, found: Mapping[Node, list[Term]]) -> list[Term]:
        first, last = found[node.operands[0]], found[node.operands[-1]]
        if node.operation == "negative":
            return negated(first)
        if node.operation in ("add", "subtract"):
            return first + (last if node.operation == "add" else negated(last))
        if node.operation == "divide":
            sign, parts = factors(node.operands[1])
            last = [_UNIT._replace(number=sign)]
            for part, power in parts:
                last = [last[0].times(self._factor(part, -power))]
        elif min(len(first), len(last)) > 1 and len(first) * len(last) > _MOST_TERMS:
            shorter, longer = sorted(node.operands, key=lambda part: len(found[part]))
            first, last = found[shorter], [self._factor(longer)]
        return [one.times(other) for one in first for other in last]
