"""Giving a rate its limit where it is 0/0, as (V − 15)/(exp((V − 15)/13) − 1) is at V = 15.

Such points are found once, from the zeros of the straight lines in a divisor. Close to one, each factor that vanishes
is replaced by its first derivative that does not, which is l'Hôpital's rule. Elsewhere the rate is as it was written.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from mpird.expressions.derivative import derivatives
from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import JUMPS, Node, replace, rewrite, symbols, walk, where
from mpird.expressions.intervals import enclose
from mpird.model.products import PRODUCTS, factors
from mpird.model.scope import Scope

_HIGHEST_ORDER = 3
# Within so far of the point, the limit is closer to the truth than the rounded formula: the root of the precision.
_NEAR_IN_DOUBLE, _NEAR_IN_SINGLE = 1e-8, 3e-4
# The functions that are a straight line through 0 or 1 where their argument is small.
_SERIES = ("exp", "sin", "sinh", "tan", "tanh", "asin", "atan", "erf", "cos", "cosh")


class Limits:
    def __init__(self, scope: Scope, is_single: bool) -> None:
        self._scope, self._near = scope, _NEAR_IN_SINGLE if is_single else _NEAR_IN_DOUBLE
        self._variables = {*scope.species, "t"}

    def _values(self, graph: Node, name: str, places: list[float]) -> np.ndarray:
        """Along one variable, with any others at values that are nothing special."""
        constants, used = self._scope.constants, sorted(symbols(graph))
        values = {other: constants.get(other, 0.7317 + 0.113 * n) for n, other in enumerate(used)}
        (result,) = evaluate([graph], values | {name: np.array(places)}, lambda _: np.array(0.4))
        return np.broadcast_to(result, len(places))

    def _lines(self, graphs: list[Node], name: str) -> Iterator[tuple[Node, float, float]]:
        """The parts that are straight lines in a variable, each with its zero and its slope."""
        nodes = walk(graphs)
        for node, slope in zip(nodes, derivatives(nodes, name), strict=True):
            is_smooth = not any(part.operation in JUMPS for part in walk([node]))
            if symbols(node) & self._variables == {name} and name not in symbols(slope) and is_smooth:
                height, rise = (float(self._values(graph, name, [0.0])[0]) for graph in (node, slope))
                if rise and math.isfinite(height / rise):
                    yield node, -height / rise, rise

    def _leading(self, factor: Node, name: str, zero: float, rise: float) -> tuple[int, Node] | None:
        """The order to which a factor vanishes, and its first term that does not."""
        step = 1e-3 * (min(abs(zero), 1 / abs(rise)) or 1 / abs(rise))
        for order in range(_HIGHEST_ORDER + 1):
            at, beside = np.abs(self._values(factor, name, [zero, zero + step]))
            # A zero at 0 is not rounded, so a small value there is meant, as the K of u/(K + u) is in moles.
            if at > (1e-8 * beside if zero else 0):
                return order, factor / math.factorial(order)
            (factor,) = derivatives([factor], name)
        return None

    def _with_limit(self, product: Node, divisor: Node, name: str) -> Node:
        parts = factors(product)[1]
        varying = [(part, power) for part, power in parts if name in symbols(part)]
        arguments = {node.operands[0] for node in walk([product]) if node.operation in _SERIES}
        if all(power < 0 for _, power in varying):
            return product
        # A function's argument has no units, so only it can say what is near.
        lines = sorted(self._lines([part for part, _ in varying], name), key=lambda line: line[0] not in arguments)
        for line, zero, rise in lines:
            if not (self._leading(divisor, name, zero, rise) or (0,))[0]:
                continue
            found = {part: own for part, _ in varying if (own := self._leading(part, name, zero, rise))}
            if any(part not in found for part, _ in varying):
                continue
            order = sum(power * found[part][0] for part, power in varying)
            is_near = Node("abs", line) < self._near if line in arguments else Node("equal", line, 0)
            if order > 0:
                return where(is_near, 0, product)
            if order == 0:
                limits = {part: where(is_near, term, part) for part, (own, term) in found.items() if own}
                return replace([product], {part: part for part, _ in parts} | limits)[0]
        return product

    def guarded(self, graph: Node) -> Node:
        users = defaultdict(set)
        for node in walk([graph]):
            for operand in node.operands:
                users[operand].add(node.operation)
        if not any("divide" in operations for operations in users.values()):
            return graph

        def rule(node: Node, original: Node) -> Node:
            is_whole_product = original is graph or not users[original] <= set(PRODUCTS)
            for part, power in factors(node)[1] if is_whole_product else ():
                names = symbols(part) & self._variables if power < 0 else ()
                if len(names) == 1 and not enclose([part], {})[0][0] > 0:
                    node = self._with_limit(node, part, *names)
            return node

        return rewrite([graph], rule)[0]
