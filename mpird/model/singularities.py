"""Where kinetics stop being finite: roots of negative values, and poles such as c = −Km in c/(Km + c)."""

from collections.abc import Collection, Sequence

from mpird.expressions.graph import Node, rewrite, symbols, walk, where
from mpird.expressions.intervals import enclose

_RATIONAL = {
    "constant",
    "symbol",
    "add",
    "subtract",
    "multiply",
    "divide",
    "negative",
    "sqrt",
    "power",
    "where",
    "less",
}


def _may_be_negative_root(node: Node, species: Collection[str]) -> bool:
    if node.operation not in ("sqrt", "power") or symbols(node.operands[0]).isdisjoint(species):
        return False
    return not enclose(node.operands[:1], {})[0][0] >= 0


def _is_undefined(root: Node) -> Node:
    """1 where a root or a power has no real value."""
    base, *exponent = root.operands
    return where(Node("floor", *exponent) < exponent[0], base < 0, 0) if exponent else base < 0


def with_roots_guarded(graph: Node, species: Collection[str]) -> Node:
    """A stencil can take a concentration a little below zero. Under a root, that counts as zero."""

    def rule(node: Node, original: Node) -> Node:
        if not _may_be_negative_root(original, species):
            return node
        base, *exponent = node.operands
        return node.with_operands([where(_is_undefined(node), 0, base), *exponent])

    return rewrite([graph], rule)[0]


def guarded_roots(graph: Node, species: Collection[str]) -> list[tuple[Node, Node]]:
    """For each root that `with_roots_guarded` guards: its argument, and the condition that it is undefined.

    Those under a `where` are left out, as the user has guarded them.
    """
    nodes = walk([graph], stop=lambda node: node.operation == "where")
    return [(node.operands[0], _is_undefined(node)) for node in nodes if _may_be_negative_root(node, species)]


def poles(graphs: Sequence[Node], species: Collection[str]) -> list[Node]:
    """The divisors that a true solution can never take through zero, though a long step can.

    Left out are those under a `where`, and any that may vanish along with what they divide, as in x/(exp(x) − 1).
    """
    found = []
    for node in walk(graphs, stop=lambda node: node.operation == "where"):
        if node.operation == "divide" and (inside := symbols(node.operands[1]).intersection(species)):
            others = [part for part in walk([node]) if part.operation not in _RATIONAL]
            if inside.isdisjoint(symbols(*others)) and not enclose(node.operands[1:], {})[0][0] > 0:
                found.append(node.operands[1])
    return list(dict.fromkeys(found))
