"""The two forms of a stage: plain, for vectors far from any wall, and general. Both give a plain cell the same bits.

A node that does nothing, `same`, stands in for each that is taken out. So the same products are fused in both.
"""

from collections.abc import Sequence

from mpird.expressions.graph import ONE, ZERO, Node, rewrite
from mpird.space.cells import moved


def _bare(node: Node) -> Node:
    while node.operation == "same":
        node = node.operands[0]
    return node


def plain_form(outputs: Sequence[Node]) -> list[Node]:
    def rule(node: Node, _: Node) -> Node:
        if node.operation == "inner":
            return Node("same", node.operands[0])
        if node.operation == "where" and (condition := _bare(node.operands[0])) in (ONE, ZERO):
            return Node("same", node.operands[1 if condition is ONE else 2])
        return node

    return rewrite(outputs, rule)


def general_form(outputs: Sequence[Node]) -> list[Node]:
    return rewrite(outputs, lambda node, _: Node("same", node.operands[1]) if node.operation == "inner" else node)


def for_lone_vectors(outputs: Sequence[Node], has_planes: bool = True) -> list[Node]:
    """The stage for a vector that is computed by itself, and so takes nothing from the work on its neighbours.

    What would have been shuffled in from along x is computed where it lies. Without planes of scratch memory, so is
    what would have been read from another row.
    """

    def rule(node: Node, _: Node) -> Node:
        if node.operation == "shift":
            return Node("same", *moved(node.operands, (0, 0, node.detail)))
        if node.operation == "plane" and not has_planes:
            return Node("same", *moved(node.operands, (0, node.detail[0], node.detail[1])))
        return node

    return rewrite(outputs, rule)
