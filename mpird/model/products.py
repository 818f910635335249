"""Taking graphs apart into their terms and factors."""

from collections.abc import Iterator

from mpird.expressions.graph import Node

PRODUCTS = ("multiply", "divide", "negative")


def factors(graph: Node) -> tuple[float, list[tuple[Node, int]]]:
    """Its sign, and each factor with its power, 1 or −1."""
    sign, found, pending = 1.0, [], [(graph, 1)]
    while pending:
        node, power = pending.pop()
        if node.operation not in PRODUCTS:
            found.append((node, power))
            continue
        sign *= -1 if node.operation == "negative" else 1
        powers = (power, -power if node.operation == "divide" else power)
        pending += reversed(list(zip(node.operands, powers, strict=False)))
    return sign, found


def terms(graph: Node) -> Iterator[tuple[float, Node]]:
    """Each with its sign."""
    pending = [(1.0, graph)]
    while pending:
        sign, node = pending.pop()
        if node.operation in ("add", "subtract"):
            pending += [(-sign if node.operation == "subtract" else sign, node.operands[1]), (sign, node.operands[0])]
        else:
            yield sign, node
