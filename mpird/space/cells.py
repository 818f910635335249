"""The graph nodes by which a stage reaches the lattice. Axes here are always three: 0 is z, 1 is y, 2 is x."""

from collections.abc import Callable, Mapping, Sequence

from mpird.expressions.graph import ZERO, Node, replace, total, walk
from mpird.lattice.geometry import AXES
from mpird.space.numbers import ORIGIN, SPACING

# One graph for each field: its value after the stage. Any `keep` and `peak` nodes follow.
Stage = tuple[Node, ...]
Offset = tuple[int, int, int]
HERE = (0, 0, 0)
AXIS_OF = {name: 2 - index for index, name in enumerate(AXES)}


def step_along(axis: int, cells: int, base: Offset = HERE) -> Offset:
    return (base[0] + cells * (axis == 0), base[1] + cells * (axis == 1), base[2] + cells * (axis == 2))


def state(field: int, offset: Offset = HERE) -> Node:
    """A field's value before the stage."""
    return Node("load", detail=("state", field, offset))


def static(field: int, offset: Offset = HERE) -> Node:
    """A field that is computed once."""
    return Node("load", detail=("static", field, offset))


def previous(field: int) -> Node:
    """A field's value before the last stage, which this stage is about to overwrite."""
    return Node("load", detail=("target", field, HERE))


def kept(field: int) -> Node:
    """A field that has no ghosts and no second copy, and stays as it is until a stage says `keep`."""
    return Node("load", detail=("kept", field, HERE))


def keep(field: int, value: Node) -> Node:
    return Node("keep", value, detail=field)


def peak(slot: int, value: Node) -> Node:
    """Asks for a graph's largest value over the block, or NaN if it has any."""
    return Node("peak", value, detail=slot)


def fields_in(stage: Sequence[Node]) -> int:
    return sum(node.operation not in ("keep", "peak") for node in stage)


def repeated(
    first: Sequence[Node], goes_on: Callable[[list[Node]], Node], advance: Callable[[list[Node]], list[Node]]
) -> list[Node]:
    """Values that each cell advances for as long as it `goes_on`, whatever the others in its vector do."""
    carried = [Node("carried", detail=n) for n in range(len(first))]
    loop = Node("loop", *first, *advance(carried), goes_on(carried))
    return [Node("result", loop, detail=n) for n in range(len(first))]


def shifted(row_sum: Node, cells: int) -> Node:
    """A graph's value some cells along x. Kernels compute it once a cell and shuffle it into place."""
    return Node("shift", row_sum, detail=cells)


def in_row(plane: Node, rows: int) -> Node:
    """A graph's value some rows along y. Kernels compute its whole plane first."""
    return Node("plane", plane, detail=(rows, 0))


def index(name: str) -> Node:
    """The global index of the cell along x, y or z."""
    return Node("index", detail=(AXIS_OF[name], (0, 0)))


def centre(name: str, cell: Node) -> Node:
    return ORIGIN[name] + (cell + 0.5) * SPACING[name]


def draw(stream: int, half: int) -> Node:
    """One of two uniform variates on (0, 1], new for each cell and step."""
    return Node("draw", detail=((stream, half), (0, 0)))


def inner(plain: Node, general: Node) -> Node:
    """`general`, which is known to equal `plain` away from all walls. There, kernels compute only that."""
    return plain if plain is general else Node("inner", plain, general)


def moved(graphs: Sequence[Node], offset: Offset) -> list[Node]:
    """The same graphs for the cell at an offset."""
    planes, rows, columns = offset

    def move(node: Node) -> Node:
        if node.operation == "load":
            array, field, (dz, dy, dx) = node.detail
            return Node("load", detail=(array, field, (dz + planes, dy + rows, dx + columns)))
        if node.operation == "plane":
            assert not planes, "scratch memory holds one plane"
            return Node("plane", *node.operands, detail=(node.detail[0] + rows, node.detail[1] + columns))
        which, (dz, dy) = node.detail
        there = Node(node.operation, detail=(which, (dz + planes, dy + rows)))
        return there + columns if node.operation == "index" and which == 2 else there

    def is_placed(node: Node) -> bool:
        return node.operation in ("load", "plane", "index", "draw")

    return replace(graphs, {node: move(node) for node in walk(graphs, stop=is_placed) if is_placed(node)})


def beside(graph: Node, axis: int, cells: int = 1) -> Node:
    return moved([graph], step_along(axis, cells))[0]


def both_faces(on_face: Node, axis: int) -> tuple[Node, Node]:
    """A graph that is written for the face above a cell: below it, and above it."""
    return (shifted(on_face, -1), shifted(on_face, 0)) if axis == 2 else (beside(on_face, axis, -1), on_face)


def divergence(inflows: Mapping[int, Node]) -> Node:
    """What a cell gains, given what comes in through the face above it along each axis. Its neighbour loses that."""
    return total(
        high - low for low, high in (both_faces(one, axis) for axis, one in inflows.items() if one is not ZERO)
    )
