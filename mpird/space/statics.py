"""The fields that do not change during a run, which are computed once and kept beside the state."""

from collections.abc import Sequence

from mpird.expressions.graph import JUMPS, Node, largest_parts, replace, rewrite, substitute, symbols, walk
from mpird.lattice.geometry import AXES
from mpird.model.system import System
from mpird.space.cells import centre, index, static

# Up to about this many simple operations, computing a value again is cheaper than loading it.
_CHEAP = 12
_SIMPLE = {"constant", "symbol", "add", "subtract", "multiply", "negative", "less", "not_equal", "where", "abs"}


class Statics:
    def __init__(self, system: System) -> None:
        self._system = system
        self.graphs: list[Node] = []

    def add(self, graph: Node) -> int:
        if graph not in self.graphs:
            self.graphs.append(graph)
        return self.graphs.index(graph)

    def _is_stored(self, node: Node) -> bool:
        """Files and frozen randomness, which a kernel cannot compute."""
        return node.operation == "random" or (node.operation == "symbol" and node.detail in self._system.scope.grids)

    def with_files(self, graph: Node) -> Node:
        """The graph with only what must be loaded replaced by loads."""
        return replace([graph], {node: static(self.add(node)) for node in walk([graph]) if self._is_stored(node)})[0]

    def for_kernel(self, graphs: Sequence[Node]) -> list[Node]:
        """The graphs in a kernel's terms: costly functions of position are loaded, and simple ones computed."""
        changing = {"t", *self._system.names}
        loads = {}
        for part in largest_parts(graphs, lambda node: node.operation != "symbol" or node.detail not in changing):
            uniform = set(largest_parts([part], self._system.scope.adds_no_variation))
            nodes = [node for node in walk([part], stop=uniform.__contains__) if node not in uniform]
            if len(nodes) > _CHEAP or any(self._is_stored(node) or node.operation not in _SIMPLE for node in nodes):
                loads[part] = static(self.add(part))
        positions = {name: centre(name, index(name)) for name in AXES} | {f"i{name}": index(name) for name in AXES}
        return substitute(replace(self._with_reciprocals(graphs), loads), positions)

    def _with_reciprocals(self, graphs: Sequence[Node]) -> list[Node]:
        """Dividing is slow, so a species over a constant becomes a product, unless its last bit decides a jump."""
        deciding = set(walk(node for node in walk(graphs) if node.operation in JUMPS))

        def rule(node: Node, _: Node) -> Node:
            if node.operation != "divide" or node in deciding:
                return node
            above, below = node.operands
            is_safe = self._system.scope.is_constant(below) and symbols(above) & set(self._system.names)
            return above * (1 / below) if is_safe else node

        return rewrite(graphs, rule)
