"""Expression graphs. Equal subexpressions are one object, so each is computed once.

Nothing here reorders arithmetic: the graph fixes the order of operations, and with it every bit of
the result. All walks are iterative, as a long sum is a deep graph.
"""

import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Union

Operand = Union["Node", float]
# The operations that are not continuous.
JUMPS = {"less", "less_equal", "equal", "not_equal", "where", "floor", "ceil"}


class Node:
    """An operation on operands, or a leaf. `detail` is a constant's value, a symbol's name and the like."""

    __slots__ = ("__weakref__", "detail", "operands", "operation")
    _known: ClassVar["weakref.WeakValueDictionary[tuple, Node]"] = weakref.WeakValueDictionary()
    operation: str
    operands: tuple["Node", ...]
    detail: Any

    def __new__(cls, operation: str, *operands: Operand, detail: Any = None) -> "Node":
        nodes = tuple(map(as_node, operands))
        # By its text, as 0.0 and −0.0 are equal but must stay apart.
        key = (operation, nodes, None if detail is None else repr(detail))
        node = cls._known.get(key)
        if node is None:
            node = cls._known[key] = super().__new__(cls)
            node.operation, node.operands, node.detail = operation, nodes, detail
        return node

    def __add__(self, other: Operand) -> "Node":
        other = as_node(other)
        return other if self is ZERO else self if other is ZERO else Node("add", self, other)

    def __sub__(self, other: Operand) -> "Node":
        other = as_node(other)
        return self if other is ZERO else -other if self is ZERO else Node("subtract", self, other)

    def __mul__(self, other: Operand) -> "Node":
        other = as_node(other)
        if ZERO in (self, other):
            return ZERO
        return other if self is ONE else self if other is ONE else Node("multiply", self, other)

    def __truediv__(self, other: Operand) -> "Node":
        other = as_node(other)
        return self if other is ONE else Node("divide", self, other)

    def __neg__(self) -> "Node":
        if self.operation == "constant":
            return constant(0.0 - self.detail)
        return self.operands[0] if self.operation == "negative" else Node("negative", self)

    def __pow__(self, other: Operand) -> "Node":
        other = as_node(other)
        if other.operation != "constant" or not abs(other.detail) <= 64 or (2 * other.detail) % 1:
            return Node("power", self, other)
        exponent = other.detail
        if exponent < 0:
            return ONE / self**-exponent
        if exponent % 1:
            return self ** (exponent - 0.5) * Node("sqrt", self)
        if exponent == 0:
            return ONE
        half = self ** (exponent // 2)
        return half * half * (self if exponent % 2 else ONE)

    def __lt__(self, other: Operand) -> "Node":
        return Node("less", self, other)

    def __gt__(self, other: Operand) -> "Node":
        return Node("less", other, self)

    def __radd__(self, other: float) -> "Node":
        return constant(other) + self

    def __rsub__(self, other: float) -> "Node":
        return constant(other) - self

    def __rmul__(self, other: float) -> "Node":
        return constant(other) * self

    def __rtruediv__(self, other: float) -> "Node":
        return constant(other) / self

    def with_operands(self, operands: Sequence["Node"]) -> "Node":
        return self if tuple(operands) == self.operands else Node(self.operation, *operands, detail=self.detail)


def constant(value: float) -> Node:
    return Node("constant", detail=float(value))


def symbol(name: str) -> Node:
    return Node("symbol", detail=name)


def as_node(value: Operand) -> Node:
    return value if isinstance(value, Node) else constant(value)


ZERO = constant(0)
ONE = constant(1)


def where(condition: Node, chosen: Operand, otherwise: Operand) -> Node:
    chosen, otherwise = as_node(chosen), as_node(otherwise)
    return chosen if chosen is otherwise else Node("where", condition, chosen, otherwise)


def smaller(one: Operand, other: Operand) -> Node:
    """One instruction, unlike `minimum`, as it does not promise to keep a NaN."""
    return where(as_node(one) < other, one, other)


def larger(one: Operand, other: Operand) -> Node:
    return where(as_node(one) > other, one, other)


def sloping_as(value: Node, model: Node) -> Node:
    """A value whose derivatives are taken from a simpler `model`. Kernels compute the value alone."""
    return value if value is ZERO else Node("sloping_as", value, model)


def frozen(value: Node) -> Node:
    """A value that derivatives take as constant."""
    return sloping_as(value, ZERO)


def total(terms: Iterable[Node]) -> Node:
    return sum(terms, ZERO)


def walk(roots: Iterable[Node], stop: Callable[[Node], bool] | None = None) -> list[Node]:
    """Every node once, after its operands. The operands of a node that meets `stop` are not visited."""
    order: list[Node] = []
    seen: set[Node] = set()
    # The way down from the roots: each node on it, and what is still to be visited beside it.
    path: list[tuple[Node, Iterator[Node]]] = []
    waiting = iter(roots)
    while True:
        for node in waiting:
            if node not in seen:
                seen.add(node)
                if node.operands and not (stop and stop(node)):
                    path.append((node, waiting))
                    waiting = iter(node.operands)
                    break
                order.append(node)
        else:
            if not path:
                return order
            node, waiting = path.pop()
            order.append(node)


def rewrite(roots: Sequence[Node], rule: Callable[[Node, Node], Node]) -> list[Node]:
    """Apply `rule` to each node, leaves first. It gets the node with its operands rewritten, and the original."""
    done: dict[Node, Node] = {}
    for node in walk(roots):
        done[node] = rule(node.with_operands([*map(done.__getitem__, node.operands)]), node)
    return [done[root] for root in roots]


def replace(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """Swap nodes for others, all at once: nothing inside a replacement is replaced again."""
    done = dict(replacements)
    for node in walk(roots, stop=replacements.__contains__):
        if node not in done:
            done[node] = node.with_operands([*map(done.__getitem__, node.operands)])
    return [done[root] for root in roots]


def substitute(roots: Sequence[Node], values: Mapping[str, Node]) -> list[Node]:
    return replace(roots, {symbol(name): value for name, value in values.items()})


def without_models(roots: Sequence[Node]) -> list[Node]:
    """The graphs as they would be without `sloping_as`."""
    if not any(node.operation == "sloping_as" for node in walk(roots)):
        return list(roots)
    return rewrite(roots, lambda node, _: node.operands[0] if node.operation == "sloping_as" else node)


def symbols(*roots: Node) -> set[str]:
    return {node.detail for node in walk(roots) if node.operation == "symbol"}


def largest_parts(roots: Sequence[Node], allowed: Callable[[Node], bool]) -> list[Node]:
    """The largest subexpressions made of `allowed` nodes alone."""
    pure: set[Node] = set()
    for node in walk(roots):
        if allowed(node) and pure.issuperset(node.operands):
            pure.add(node)
    return [node for node in walk(roots, stop=pure.__contains__) if node in pure]


def fingerprint(roots: Sequence[Node]) -> str:
    """A text that is equal for equal graphs, in any process."""
    number = {node: index for index, node in enumerate(walk(roots))}
    lines = [(node.operation, node.detail, [number[part] for part in node.operands]) for node in number]
    return repr((lines, [number[root] for root in roots]))
