"""Symbolic derivatives, for the kinetics' Jacobian."""

import math
from collections.abc import Callable, Sequence

from mpird.expressions.graph import ONE, ZERO, Node, symbol, total, walk, where


def _gaussian(a: Node) -> Node:
    return 2 / math.sqrt(math.pi) * Node("exp", -(a * a))


def _finite_at_zero(a: Node, slope: Node) -> Node:
    # A root's slope at zero is infinite, and an empty cell must not make the Jacobian so.
    return where(a, slope, ZERO)


# Given a node and its operands, the partial derivative by each operand.
_PARTIALS: dict[str, Callable[..., tuple[Node, ...]]] = {
    "add": lambda f, a, b: (ONE, ONE),
    "subtract": lambda f, a, b: (ONE, -ONE),
    "multiply": lambda f, a, b: (b, a),
    "divide": lambda f, a, b: (1 / b, -(f / b)),
    "negative": lambda f, a: (-ONE,),
    "power": lambda f, a, b: (where(a, b * f / a, Node("equal", b, ONE)), _finite_at_zero(a, f * Node("log", a))),
    "abs": lambda f, a: ((a > 0) - (a < 0),),
    "sqrt": lambda f, a: (_finite_at_zero(a, 0.5 / f),),
    "exp": lambda f, a: (f,),
    "log": lambda f, a: (1 / a,),
    "sin": lambda f, a: (Node("cos", a),),
    "cos": lambda f, a: (-Node("sin", a),),
    "tan": lambda f, a: (1 + f * f,),
    "asin": lambda f, a: ((1 - a * a) ** -0.5,),
    "acos": lambda f, a: (-((1 - a * a) ** -0.5),),
    "atan": lambda f, a: (1 / (1 + a * a),),
    "atan2": lambda f, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sinh": lambda f, a: (Node("cosh", a),),
    "cosh": lambda f, a: (Node("sinh", a),),
    "tanh": lambda f, a: (1 - f * f,),
    "pieces": lambda f, a: (Node("pieces", a, detail=f.detail.slope()),),
    "erf": lambda f, a: (_gaussian(a),),
    "erfc": lambda f, a: (-_gaussian(a),),
}


def derivatives(roots: Sequence[Node], name: str) -> list[Node]:
    """The derivative of each root by one symbol. Steps and comparisons count as flat."""
    slope = {symbol(name): ONE}
    for node in walk(roots):
        inner = [slope.get(operand, ZERO) for operand in node.operands]
        if all(part is ZERO for part in inner):
            continue
        if node.operation == "where":
            slope[node] = where(node.operands[0], inner[1], inner[2])
        elif node.operation in ("minimum", "maximum"):
            slope[node] = where(Node("equal", node, node.operands[0]), *inner)
        elif node.operation in _PARTIALS:
            partials = _PARTIALS[node.operation](node, *node.operands)
            slope[node] = total(outer * part for outer, part in zip(partials, inner, strict=True))
    return [slope.get(root, ZERO) for root in roots]


def jacobian(roots: Sequence[Node], names: Sequence[str]) -> list[list[Node]]:
    """One row a root."""
    return [list(row) for row in zip(*(derivatives(roots, name) for name in names), strict=True)]
