"""The two forms of a stage: plain, for vectors far from any wall, and general. Both give a plain cell the same bits.

A node that does nothing, `same`, stands in for each that is taken out. So the same products are fused in both.
"""

from collections.abc import Sequence

from mpird.expressions.graph import ONE, Node, rewrite
from mpird.space.cells import moved


def _is_one(node: Node) -> bool:
    while node.operation == "same":
        node = node.operands[0]
    return node is ONE


def plain_form(outputs: Sequence[Node]) -> list[Node]:
    def rule(node: Node, _: Node) -> Node:
        if node.operation == "inner":
            return Node("same", node.operands[0])
        return Node("same", node.operands[1]) if node.operation == "where" and _is_one(node.operands[0]) else node

    return rewrite(outputs, rule)


def general_form(outputs: Sequence[Node]) -> list[Node]:
    return rewrite(outputs, lambda node, _: Node("same", node.operands[1]) if node.operation == "inner" else node)


def without_shifts(outputs: Sequence[Node]) -> list[Node]:
    """For lone vectors, which have no span to slide along."""

    def rule(node: Node, _: Node) -> Node:
        return Node("same", *moved(node.operands, (0, 0, node.detail))) if node.operation == "shift" else node

    return rewrite(outputs, rule)
