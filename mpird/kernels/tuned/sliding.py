"""A bundle of rows, one vector at a time along x.

Rows are aligned and each is loaded once. What a stencil needs from either side along x is computed one vector
ahead, kept in registers, and shuffled into place.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpird.expressions.graph import Node, walk
from mpird.kernels.native.building import variable
from mpird.kernels.sharing import known_early, shifted_sums, stencils_by_field
from mpird.kernels.tuned.access import Access

# Each field's graph, for rows that are some planes and some rows from the first.
Bundle = Mapping[tuple[int, int], Sequence[Node]]
# Gives a shifted graph's vectors around the current one.
Window = Callable[[Node], list[Any]]
_LEAVES = ("load", "scalar", "index", "draw", "shift", "plane", "loop")


def emit_values(
    access: Access, roots: Sequence[Node], x: Any, known: dict[Node, Any], window: Window | None = None
) -> list[Any]:
    """The graphs at x. What is `known` is not computed again, and what is new is added to it."""
    for node in walk(roots, stop=lambda node: node.operation in _LEAVES or node in known):
        if node in known:
            continue
        if node.operation == "shift" and window:
            vectors = window(node.operands[0])
            at, lane = divmod(access.lead * access.width + node.detail, access.width)
            known[node] = access.arithmetic.slide(vectors[at], vectors[at + 1], lane) if lane else vectors[at]
        elif node.operation == "loop":
            known[node] = _emit_loop(access, node, x, known, window)
        elif node.operation == "result":
            known[node] = known[node.operands[0]][node.detail]
        elif node.operation in ("keep", "peak"):
            known[node] = known[node.operands[0]]
        elif node.operation in _LEAVES:
            known[node] = access.leaf(node, x)
        else:
            known[node] = access.arithmetic.apply(node, known.__getitem__)
    return [known[root] for root in roots]


def _emit_loop(access: Access, loop: Node, x: Any, known: dict[Node, Any], window: Window | None) -> list[Any]:
    """The vector goes round while any of its cells goes on. The others keep their values."""
    builder, arithmetic, count = access.builder, access.arithmetic, len(loop.operands) // 2
    first, following, goes_on = loop.operands[:count], loop.operands[count:-1], loop.operands[-1]
    starts = emit_values(access, first, x, known, window)
    # Lanes past the end of a row hold anything, and could go on for very long.
    is_cell = access.within_box(x)
    body, after = builder.append_basic_block("body"), builder.append_basic_block("after")

    def with_carried(values: list[Any]) -> dict[Node, Any]:
        """A copy, as what is computed inside is not there if the loop never runs."""
        return known | {Node("carried", detail=n): value for n, value in enumerate(values)}

    def branch(values: list[Any]) -> tuple[list[Any], Any]:
        """Into the body or past it. Gives what goes along, the lanes that go on last, and the block that it is from."""
        (condition,) = emit_values(access, [goes_on], x, with_carried(values))
        lanes = builder.and_(arithmetic.is_not_zero(condition), is_cell)
        builder.cbranch(arithmetic.any(lanes), body, after).set_weights([1, 999])
        return [*values, lanes], builder.block

    entering = branch(starts)
    builder.position_at_end(body)
    *carried, lanes = in_body = [builder.phi(value.type) for value in entering[0]]
    advanced = emit_values(access, following, x, with_carried(carried))
    returning = branch([builder.select(lanes, new, old) for new, old in zip(advanced, carried, strict=True)])
    builder.position_at_end(after)
    results = [builder.phi(arithmetic.vector) for _ in starts]
    for values, block in (entering, returning):
        for phi, value in (*zip(in_body, values, strict=True), *zip(results, values, strict=False)):
            phi.add_incoming(value, block)
    return results


class Slider:
    """Making one emits what the rows need before their first vector."""

    def __init__(self, access: Access, bundle: Bundle, first: Any) -> None:
        builder, vector = access.builder, access.arithmetic.vector
        self._access, self._bundle = access, bundle
        outputs = [output for row in bundle.values() for output in row]
        sums, early = shifted_sums(outputs), known_early(outputs)
        self._stencils = stencils_by_field(outputs)
        columns = [
            emit_values(access, sums, access.plus(first, n * access.width), {})
            for n in range(-access.lead, access.lead)
        ]
        before = {node: [column[number] for column in columns] for number, node in enumerate(sums)}

        def slot(value: Any) -> Any:
            """What passes from one vector to the next. LLVM turns it into a register."""
            pointer = variable(builder, vector)
            builder.store(value, pointer)
            return pointer

        self._behind = {node: [*map(slot, vectors)] for node, vectors in before.items()}
        self._carried = dict(
            zip(early, map(slot, emit_values(access, early, first, {}, before.__getitem__)), strict=True)
        )

    def advance(self, x: Any, mask: Any = None) -> None:
        """Emit the vector at x, and store all its lanes or those of a mask.

        Values are computed where they are first needed, or the registers would overflow.
        """
        access, builder, carried = self._access, self._access.builder, self._carried
        now = {node: builder.load(slot) for node, slot in carried.items()}
        ahead: dict[Node, Any] = {}
        following: dict[Node, Any] = {}

        @functools.cache
        def window(node: Node) -> list[Any]:
            newest = emit_values(access, [node], access.plus(x, access.lead * access.width), ahead)
            vectors = [*map(builder.load, self._behind[node]), *newest]
            for value, slot in zip(vectors[1:], self._behind[node], strict=True):
                builder.store(value, slot)
            return vectors

        def carry(nodes: Sequence[Node]) -> None:
            for node in filter(carried.__contains__, nodes):
                (value,) = emit_values(access, [node], x, following, lambda part: window(part)[1:])
                builder.store(value, carried[node])

        for stencil in self._stencils:
            emit_values(access, [stencil], x, now, window)
            carry(walk([stencil], stop=carried.__contains__))
        carry(list(carried))
        for place, row in self._bundle.items():
            for field, result in enumerate(emit_values(access, row, x, now, window)):
                access.store(row[field], field, place, x, result, mask)
