"""The fields that do not change during a run, which are computed once and kept beside the state."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from mpird.expressions.graph import JUMPS, Node, largest_parts, replace, rewrite, substitute, symbols, walk
from mpird.lattice.geometry import AXES
from mpird.model.system import System
from mpird.space.cells import centre, index, static
from mpird.space.shapes.cutout import Cutout

# Up to about this many simple operations, computing a value again is cheaper than loading it.
_CHEAP = 12
_SIMPLE = {"constant", "symbol", "add", "subtract", "multiply", "negative", "less", "not_equal", "where", "abs"}


@dataclass(frozen=True)
class Static:
    compute: Callable[[Cutout], np.ndarray]
    is_for_walls: bool
    """Whether kernels load it only near walls, or never."""


class Statics:
    def __init__(self, system: System) -> None:
        self._system = system
        self.fields: list[Static] = []
        self._numbers: dict[Hashable, int] = {}
        self.is_closed = False

    def computed(self, name: Hashable, compute: Callable[[Cutout], np.ndarray], is_for_walls: bool = False) -> int:
        """The number of a field. Equal names must mean equal values."""
        if name not in self._numbers:
            assert not self.is_closed, "kernels would read past the fields that were allocated"
            self._numbers[name] = len(self.fields)
            self.fields.append(Static(compute, is_for_walls))
        return self._numbers[name]

    def add(self, graph: Node, across: int | None = None) -> int:
        """A graph at the cells' centres, or on their faces along one of the lattice's axes."""
        return self.computed((graph, across), lambda cutout: cutout.values(graph, across))

    def _is_stored(self, node: Node) -> bool:
        """Files and frozen randomness, which a kernel cannot compute."""
        return node.operation == "random" or (node.operation == "symbol" and node.detail in self._system.scope.rasters)

    def with_files(self, graph: Node) -> Node:
        """The graph with only what must be loaded replaced by loads."""
        return replace([graph], {node: static(self.add(node)) for node in walk([graph]) if self._is_stored(node)})[0]

    def _fixed_parts(self, graphs: Sequence[Node]) -> list[Node]:
        """The largest that depend on position alone."""
        changing = {"t", *self._system.names}

        def is_fixed(node: Node) -> bool:
            return (
                node.detail not in changing if node.operation == "symbol" else node.operation not in ("load", "inner")
            )

        return [part for part in largest_parts(graphs, is_fixed) if not self._system.scope.is_constant(part)]

    def for_kernel(self, graphs: Sequence[Node]) -> list[Node]:
        """The graphs in a kernel's terms: costly functions of position are loaded, and simple ones computed."""
        loads = {}
        for part in self._fixed_parts(graphs):
            uniform = set(largest_parts([part], self._system.scope.adds_no_variation))
            nodes = [node for node in walk([part], stop=uniform.__contains__) if node not in uniform]
            if len(nodes) > _CHEAP or any(self._is_stored(node) or node.operation not in _SIMPLE for node in nodes):
                loads[part] = static(self.add(part))
        positions = {name: centre(name, index(name)) for name in AXES} | {f"i{name}": index(name) for name in AXES}
        return substitute(self._with_reciprocals(replace(graphs, loads)), positions)

    def for_neighbours(self, graphs: Sequence[Node], across: int | None = None) -> list[Node]:
        """The same with all of position loaded, so that they hold in ghosts too."""
        return self.with_fields(graphs, lambda part: static(self.add(part, across)))

    def with_fields(self, graphs: Sequence[Node], field: Callable[[Node], Node]) -> list[Node]:
        """The graphs with each part that depends on position alone replaced by the `field` that holds it."""
        return self._with_reciprocals(replace(graphs, {part: field(part) for part in self._fixed_parts(graphs)}))

    def _is_uniform(self, graph: Node) -> bool:
        return self._system.scope.is_constant(graph) and not any(node.operation == "load" for node in walk([graph]))

    def _with_reciprocals(self, graphs: Sequence[Node]) -> list[Node]:
        """Dividing is slow, so a species over a constant becomes a product, unless its last bit decides a jump."""
        deciding = set(walk(node for node in walk(graphs) if node.operation in JUMPS))

        def rule(node: Node, _: Node) -> Node:
            if node.operation != "divide" or node in deciding:
                return node
            above, below = node.operands
            is_safe = self._is_uniform(below) and symbols(above) & set(self._system.names)
            return above * (1 / below) if is_safe else node

        return rewrite(graphs, rule)
