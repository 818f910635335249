"""A rough linear model of any equations R(u) = 0 on the lattice, found by differentiating their graphs.

    −δR_i ≈ B_i x_i + Σ_j W_ij (x_i − x_j),    for a change x, over the neighbours j across the cell's faces.

It only steers a solver, whose answer is that of the true equations. So a wider stencil is folded onto the faces, by
keeping its moments. With J_o for the derivative by the cell at an offset o,

    B = −Σ J_o,        W towards ±a = Σ J_o o_a (o_a ± 1)/2.

The terms that would not fold into a conservative form, such as a tensor's and a limiter's, are `frozen` where they are
made.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from mpird.expressions.derivative import along_directions
from mpird.expressions.evaluate import numpy_function
from mpird.expressions.graph import ONE, ZERO, Node, constant, replace, rewrite, walk, where, without_models
from mpird.lattice.geometry import AXES, Lattice
from mpird.space.cells import index, moved, state
from mpird.space.numbers import COUNT
from mpird.space.space import Space

# An axis, as in `cells`, and −1 or 1.
Way = tuple[int, int]
_ARITHMETIC: dict[str, Callable[..., Node]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
}


def spelled_out(graphs: Sequence[Node]) -> list[Node]:
    """The general form, with every cell that it reads as a load of its own. Only that form has the same derivatives
    wherever a vector begins."""

    def rule(node: Node, _: Node) -> Node:
        if node.operation == "shift":
            return moved(node.operands, (0, 0, node.detail))[0]
        return node.operands[1] if node.operation == "inner" else node

    return rewrite(graphs, rule)


def folded(graphs: Sequence[Node]) -> list[Node]:
    """With the arithmetic of constants done, so that what cancels is seen to be ZERO."""

    def rule(node: Node, _: Node) -> Node:
        parts = node.operands
        if node.operation == "where":
            return where(*parts) if parts[0].operation != "constant" else parts[1 if parts[0].detail else 2]
        if node.operation == "divide" and parts[0] is ZERO:
            return ZERO
        if node.operation not in _ARITHMETIC:
            return node
        if all(part.operation == "constant" for part in parts):
            return constant(numpy_function(node.operation)(*(part.detail for part in parts)) + 0.0)
        is_nothing = node.operation == "subtract" and parts[0] is parts[1]
        return ZERO if is_nothing else _ARITHMETIC[node.operation](*parts)

    return rewrite(without_models(graphs), rule)


def _is_state(node: Node, fields: Collection[int]) -> bool:
    return node.operation == "load" and node.detail[0] == "state" and node.detail[1] in fields


def is_affine(graphs: Sequence[Node], fields: Collection[int]) -> bool:
    """Whether the graphs are sums of multiples of some fields, and of terms without them."""
    degrees: dict[Node, int] = {}
    for node in walk(graphs):
        own = [degrees[part] for part in node.operands]
        if node.operation in ("add", "subtract", "negative", "inner", "shift"):
            degrees[node] = max(own)
        elif node.operation == "multiply":
            degrees[node] = sum(own)
        elif node.operation == "sloping_as" or (node.operation == "divide" and not own[1]):
            degrees[node] = own[0]
        elif node.operation == "where" and not own[0]:
            degrees[node] = max(own)
        else:
            degrees[node] = 2 if any(own) else _is_state(node, fields)
    return all(degrees[graph] < 2 for graph in graphs)


@dataclass(frozen=True)
class Model:
    """Its keys are the species of a row and of a column. Entries that are zero are left out."""

    blocks: dict[tuple[str, str], Node]
    links: dict[tuple[str, str], dict[Way, Node]]
    """Those that lead through a side of the lattice must be taken as 0. What they do is in the blocks."""


def is_at_side(way: Way, lattice: Lattice) -> Node:
    """1 in the cells that have no neighbour that way."""
    name, own = AXES[2 - way[0]], way[0] - 3 + lattice.dimension
    if lattice.shape[own] == 1 or lattice.periodic[own]:
        return ONE if lattice.shape[own] == 1 else ZERO
    return Node("equal", index(name), COUNT[name] - 1 if way[1] > 0 else ZERO)


def _ghost_slope(space: Space, field: int, way: Way) -> Node:
    """How the first ghost follows the cell that it mirrors."""
    ghosts, place = space.ghosts.get((way[0], int(way[1] > 0))), index(AXES[2 - way[0]])
    if not ghosts or field >= len(ghosts):
        return ONE
    (ghost,) = replace(spelled_out([ghosts[field]]), {place: place + way[1]})
    return folded([along_directions([ghost], {state(field): {0: ONE}})[0].get(0, ZERO)])[0]


def linearised(equations: Mapping[str, Node], space: Space, lattice: Lattice) -> Model:
    """By the species that have an equation. The others stay as they are."""
    graphs, names = spelled_out(list(equations.values())), {space.field_of[name]: name for name in equations}
    ways = [(axis, sign) for axis in range(3 - lattice.dimension, 3) for sign in (-1, 1)]
    seeds: dict[Node, dict[tuple[str, Way | None], Node]] = {}
    for load in (node for node in walk(graphs) if _is_state(node, names)):
        name, offset = names[load.detail[1]], load.detail[2]
        moments = {way: offset[way[0]] * (offset[way[0]] + way[1]) / 2 for way in ways}
        seeds[load] = {(name, None): -ONE} | {(name, way): constant(one) for way, one in moments.items() if one}
    slopes = dict(zip(equations, along_directions(graphs, seeds), strict=True))
    keys = [(row, *key) for row, own in slopes.items() for key in own]
    blocks: dict[tuple[str, str], Node] = defaultdict(lambda: ZERO)
    links: dict[tuple[str, str], dict[Way, Node]] = {}
    for (row, column, way), slope in zip(keys, folded([slopes[key[0]][key[1:]] for key in keys]), strict=True):
        if way is None:
            blocks[row, column] += slope
        elif slope is not ZERO:
            links.setdefault((row, column), dict.fromkeys(ways, ZERO))[way] = slope
            lost = slope * (1 - _ghost_slope(space, space.field_of[column], way))
            blocks[row, column] += where(is_at_side(way, lattice), lost, 0)
    pairs = zip(blocks, folded(list(blocks.values())), strict=True)
    return Model({pair: block for pair, block in pairs if block is not ZERO}, links)
