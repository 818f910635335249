"""Symbolic derivatives, for the kinetics' Jacobian."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeVar

from mpird.expressions.graph import ONE, ZERO, Node, symbol, total, walk, where

Key = TypeVar("Key")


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
    "sloping_as": lambda f, a, b: (ZERO, ONE),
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


def gradients(roots: Sequence[Node], names: Collection[str]) -> list[dict[str, Node]]:
    """Each root's derivatives by those of the symbols that it depends on. Steps and comparisons count as flat.

    The chain rule, df/du = Σ ∂f/∂a · da/du over the operands a, is applied to all symbols in one pass. A node of a
    large network depends on few of them, so the work grows with the network, and not with its square.
    """
    return along_directions(roots, {symbol(name): {name: ONE} for name in names})


def along_directions(roots: Sequence[Node], seeds: Mapping[Node, dict[Key, Node]]) -> list[dict[Key, Node]]:
    """The same along any directions. `seeds` says how fast each leaf changes along those in which it does."""
    slopes = dict(seeds)
    for node in walk(roots):
        inner = [slopes.get(operand, {}) for operand in node.operands]
        if any(inner) and (rule := _chain_rule(node)):
            own = {name: rule([one.get(name, ZERO) for one in inner]) for name in {n: 0 for one in inner for n in one}}
            slopes[node] = {name: slope for name, slope in own.items() if slope is not ZERO}
    return [slopes.get(root, {}) for root in roots]


def _chain_rule(node: Node) -> Callable[[list[Node]], Node] | None:
    """What gives a node's derivative from those of its operands, or None if it is flat."""
    if node.operation == "where":
        return lambda inner: where(node.operands[0], inner[1], inner[2])
    if node.operation in ("minimum", "maximum"):
        return lambda inner: where(Node("equal", node, node.operands[0]), *inner)
    if node.operation not in _PARTIALS:
        return None
    partials = _PARTIALS[node.operation](node, *node.operands)
    return lambda inner: total(outer * part for outer, part in zip(partials, inner, strict=True))


def derivatives(roots: Sequence[Node], name: str) -> list[Node]:
    """The derivative of each root by one symbol."""
    return [gradient.get(name, ZERO) for gradient in gradients(roots, [name])]


def jacobian(roots: Sequence[Node], names: Sequence[str]) -> list[list[Node]]:
    """The matrix of derivatives, with a row for each root and a column for each name."""
    return [[gradient.get(name, ZERO) for name in names] for gradient in gradients(roots, names)]
