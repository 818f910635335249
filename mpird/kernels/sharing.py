"""What a stage's cells can share, and what should stay in registers. Pure graph work."""

from collections import defaultdict
from collections.abc import Sequence

from mpird.expressions.graph import Node, rewrite, walk
from mpird.kernels.machine import vector_registers

# More nodes than this take too long to compile several times over, and leave no registers to share.
_MOST_NODES_TO_REPEAT = 400


def planes_of(outputs: Sequence[Node]) -> list[Node]:
    """The graphs that are computed into scratch memory, a plane at a time."""
    return list(dict.fromkeys(node.operands[0] for node in walk(outputs) if node.operation == "plane"))


def axes_crossed(outputs: Sequence[Node]) -> int:
    """The most axes along which one value that a stage reads is away from its cell: 2 if it needs no corner in 3D."""
    reached: dict[Node, set[tuple[int, ...]]] = {}
    for node in walk(outputs):
        offsets = set().union(*(reached[part] for part in node.operands))
        if node.operation == "load" and node.detail[0] == "state":
            offsets = {node.detail[2]}
        elif node.operation == "shift":
            offsets = {(dz, dy, dx + node.detail) for dz, dy, dx in offsets}
        elif node.operation == "plane":
            offsets = {(dz, dy + node.detail[0], dx) for dz, dy, dx in offsets}
        reached[node] = offsets
    return max((3 - offset.count(0) for output in outputs for offset in reached[output]), default=0)


def shifted_sums(outputs: Sequence[Node]) -> list[Node]:
    """The graphs that are computed ahead along x, and shuffled into place."""
    return list(dict.fromkeys(node.operands[0] for node in walk(outputs) if node.operation == "shift"))


def known_early(outputs: Sequence[Node]) -> list[Node]:
    """The sums of values from behind. Added up one vector early, each needs one register and not many."""
    early: set[Node] = set()
    for node in walk(outputs):
        is_behind = node.operation == "scalar" or (node.operation == "shift" and node.detail <= 0)
        if is_behind or (node.operation in ("add", "multiply") and early.issuperset(node.operands)):
            early.add(node)
    return [node for node in walk(outputs, stop=early.__contains__) if node in early and node.operation == "add"]


def stencils_by_field(outputs: Sequence[Node]) -> list[Node]:
    """The largest graphs that each hold one field's shifted sums and nothing else that varies.

    Computed in this order and before the rest, they keep one field's rows in registers at a time.
    """
    fields: dict[Node, set[int]] = {}
    stencils: dict[Node, int] = {}
    for node in walk(outputs):
        own = {node.detail[1]} if node.operation == "load" else set()
        fields[node] = own.union(*(fields[part] for part in node.operands))
        varying = [part for part in node.operands if part.operation not in ("scalar", "constant")]
        is_made_of_shifts = node.operation == "shift" or all(part in stencils for part in varying)
        if is_made_of_shifts and len(fields[node]) == 1 and node.operation not in ("load", "keep", "peak"):
            stencils[node] = min(fields[node])
    largest = [node for node in walk(outputs, stop=stencils.__contains__) if node in stencils]
    return sorted(largest, key=stencils.__getitem__)


def bundle_shape(outputs: Sequence[Node], most_nodes: int = _MOST_NODES_TO_REPEAT) -> tuple[int, int]:
    """The planes and rows to compute at once.

    Long rows overflow the first cache, and the second cannot feed the arithmetic. So neighbouring rows share
    their loads, as far as registers allow.
    """
    nodes = walk(outputs)
    offsets = [node.detail[2] for node in nodes if node.operation == "load"]
    sums = {node.operands[0] for node in nodes if node.operation == "shift" and node.detail}
    # Each row keeps two registers for each sum.
    is_small = len(nodes) <= most_nodes and not any(node.operation == "loop" for node in nodes)
    rows = vector_registers() // (2 * len(sums)) if sums and is_small else 1
    if any(dz for dz, _, _ in offsets) and rows >= 4:
        # In 3D, the loads saved are worth giving four rows every register, and spilling the rest.
        return (1, 2) if planes_of(outputs) else (2, 2)
    # In 2D they are not worth a spill, so two rows may take only a quarter of the registers.
    return (1, 2) if any(dy for _, dy, _ in offsets) and rows >= 8 else (1, 1)


def with_products_shared(outputs: Sequence[Node]) -> list[Node]:
    """Keep a product out of fused sums where it has to be computed by itself anyway.

    The sums then go to the adders, which on some processors work beside the multipliers. This must see a whole
    stage for one cell, so that the choice is the same in any bundle of rows.
    """
    users = defaultdict(list)
    for node in walk(outputs):
        for part in node.operands:
            users[part].append(node)

    def has_room_to_fuse(user: Node) -> bool:
        return user.operation in ("add", "subtract") and any(part.operation != "multiply" for part in user.operands)

    def rule(node: Node, original: Node) -> Node:
        own = users[original]
        is_shared = node.operation == "multiply" and len(own) > 1 and not all(map(has_room_to_fuse, own))
        return Node("product", *node.operands) if is_shared else node

    return rewrite(outputs, rule)
