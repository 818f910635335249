"""Rewriting the rates of a cell model, which are nearly all exp and division, so that they take fewer of both.

- Exponentials of one variable whose slopes are equal, opposite or double come from one another.
- The rest are powers of 2, by a series that is good to 1e-13.
- In doubles, a product has one division, and its constants are multiplied once, outside the kernel.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import ONE, ZERO, Node, constant, larger, rewrite, smaller, walk
from mpird.model.products import PRODUCTS

_BITS = 1 / math.log(2)
# Beyond this, a power of 2 is 0 or infinite.
_MOST_BITS = 1100.0
# An exponential is not taken from one that differs by more e-folds, which might overflow first in single precision.
_FURTHEST = 30


class _Line(NamedTuple):
    variable: Node
    slope: Node
    offset: Node


def _clamped(bits: Node) -> Node:
    """An exponent within the range that matters. A NaN stays one."""
    return smaller(_MOST_BITS, larger(-_MOST_BITS, bits))


class StrengthReduction:
    def __init__(self, graphs: Sequence[Node], constants: Mapping[str, float]) -> None:
        self._graphs, self._constants = graphs, constants

    def _constant_nodes(self, graphs: Sequence[Node]) -> set[Node]:
        found: set[Node] = set()
        for node in walk(graphs):
            is_leaf = node.operation == "constant" or (node.operation == "symbol" and node.detail in self._constants)
            if is_leaf or (node.operands and found.issuperset(node.operands) and node.operation != "inner"):
                found.add(node)
        return found

    def _value(self, graph: Node) -> float:
        return float(evaluate([graph], self._constants)[0])

    def _line(self, graph: Node, constants: set[Node]) -> _Line:
        """The graph as a straight line in the smallest part of it that holds all that varies."""
        slope, offset = ONE, ZERO
        while True:
            varying = [part for part in graph.operands if part not in constants]
            if len(varying) != 1 or graph.operation not in ("add", "subtract", *PRODUCTS):
                return _Line(graph, slope, offset)
            is_first = graph.operands[0] is varying[0]
            other = graph.operands[-1 if is_first else 0]
            if graph.operation == "divide" and not is_first:
                return _Line(graph, slope, offset)
            if graph.operation in ("add", "subtract"):
                offset += slope * (-other if graph.operation == "subtract" and is_first else other)
            if graph.operation == "negative" or (graph.operation == "subtract" and not is_first):
                slope = -slope
            if graph.operation in ("multiply", "divide"):
                slope = slope * other if graph.operation == "multiply" else slope / other
            (graph,) = varying

    def _borrowed(self, line: _Line, known: list[tuple[_Line, Node]]) -> Node | None:
        """exp(a x + b) from a known exp(c x + d), if a = n c for n = 1, 2 or −1: it is exp(b − n d) exp(c x + d)^n.

        The first factor is constant, so a product or a division takes the place of a series.
        """
        slope = self._value(line.slope)
        for times in (1, 2, -1):
            for other, value in known:
                gap = line.offset - times * other.offset
                if (
                    math.isclose(slope, times * self._value(other.slope), rel_tol=1e-15)
                    and abs(self._value(gap)) < _FURTHEST
                ):
                    power = value**times
                    known.append((_Line(line.variable, line.slope, times * other.offset), power))
                    return Node("exp", gap) * power
        return None

    def _with_shared_exponentials(self) -> list[Node]:
        """The graphs with each exponential borrowed from another, or else as a quick power of 2."""
        constants = self._constant_nodes(self._graphs)
        nodes = [node for node in walk(self._graphs) if node not in constants]
        lines = {node: self._line(node.operands[0], constants) for node in nodes if node.operation == "exp"}
        # Near its zero, exp(z) − 1 needs the precision of a small z.
        delicate = {
            part for node in nodes if node.operation == "subtract" and ONE in node.operands for part in node.operands
        }
        known: dict[Node, list[tuple[_Line, Node]]] = defaultdict(list)
        made: dict[Node, Node] = {}
        for node in sorted(lines, key=lambda node: (abs(self._value(lines[node].slope)), node not in delicate)):
            line = lines[node]
            if line.variable.operation == "symbol":
                borrowed = None if node in delicate else self._borrowed(line, known[line.variable])
                made[node] = borrowed or Node("quick_exp2", line.slope * _BITS * line.variable + line.offset * _BITS)
                known[line.variable] += [] if borrowed else [(line, made[node])]

        def rule(node: Node, original: Node) -> Node:
            if original in lines and original not in made:
                return Node("quick_exp2", _clamped(node.operands[0] * _BITS))
            if node.operation == "expm1" and original not in constants:
                return Node("quick_exp2m1", larger(-_MOST_BITS, node.operands[0] * _BITS))
            return made.get(original, node)

        return rewrite(self._graphs, rule)

    def rewritten(self, is_double: bool) -> list[Node]:
        graphs = self._with_shared_exponentials()
        # In single precision, a product of several small divisors could underflow.
        return self._with_single_divisions(graphs) if is_double else graphs

    def _with_single_divisions(self, graphs: list[Node]) -> list[Node]:
        """The graphs with each product written as constant × above/below, since a division costs many products.

        A part that is used elsewhere too stays whole, as it has to be computed anyway.
        """
        constants = self._constant_nodes(graphs)
        uses = Counter([*graphs, *(part for node in walk(graphs) for part in node.operands)])
        # Of each product: what is constant, what is above the line, and what is below it.
        parts: dict[Node, tuple[Node, Node, Node]] = {}

        def parts_of(new: Node, old: Node) -> tuple[Node, Node, Node]:
            if old in constants:
                return new, ONE, ONE
            return parts[old] if old in parts and uses[old] == 1 else (ONE, new, ONE)

        def rule(node: Node, original: Node) -> Node:
            if original in constants or node.operation not in PRODUCTS:
                return node
            own = [*map(parts_of, node.operands, original.operands)]
            (scale, above, below), (factor, top, bottom) = own[0], own[1] if own[1:] else (constant(-1), ONE, ONE)
            if node.operation == "divide":
                factor, top, bottom = 1 / factor, bottom, top
            scale, above, below = parts[original] = scale * factor, above * top, below * bottom
            return scale * above / below

        return rewrite(graphs, rule)
