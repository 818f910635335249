"""Finding the gates: the species whose rate is linear in themselves, f = A − B u."""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import JUMPS, ZERO, Node, symbols, walk
from mpird.model.products import factors, terms
from mpird.model.system import System

# A product of factors, each with its power, in any order.
Product = frozenset[tuple[tuple[Node, int], int]]


def _is_linear(name: str, rate: Node) -> bool:
    (slope,) = derivatives([rate], name)
    jumps = (node for node in walk([rate]) if node.operation in JUMPS)
    deciding = (part for node in jumps for part in node.operands[: 1 if node.operation == "where" else 2])
    return slope is not ZERO and name not in symbols(slope, *deciding)


def _products(graph: Node, name: str, sign: float = 1.0, outer: tuple = ()) -> Iterator[tuple[float, Product]]:
    """The terms that hold a species, multiplied out, each with its sign and without its plain numbers."""
    for own_sign, term in (pair for pair in terms(graph) if name in symbols(pair[1])):
        inner_sign, parts = factors(term)
        numbers = math.prod(math.copysign(1, part.detail) for part, _ in parts if part.operation == "constant")
        parts = [(part, power) for part, power in parts if part.operation != "constant"]
        sums = [one for one in parts if one[0].operation in ("add", "subtract") and one[1] == 1]
        whole_sign, sums = sign * own_sign * inner_sign * numbers, [one for one in sums if name in symbols(one[0])]
        if len(sums) == 1:
            yield from _products(sums[0][0], name, whole_sign, (*outer, *(one for one in parts if one != sums[0])))
        else:
            yield whole_sign, frozenset(Counter([*outer, *parts]).items())


@functools.lru_cache(maxsize=4)
def _gates(rates: tuple[tuple[str, Node], ...]) -> list[str]:
    users = defaultdict(list)
    for name, rate in rates:
        for other in symbols(rate) - {name}:
            users[other].append(rate)

    def is_passed_on(name: str, rate: Node) -> bool:
        gained = {product for graph in users[name] for product in _products(graph, name)}
        return any((-sign, product) in gained for sign, product in _products(rate, name))

    return [name for name, rate in rates if _is_linear(name, rate) and not is_passed_on(name, rate)]


def gates_of(system: System) -> list[str]:
    """Left out is a species that turns into another, as stepping the two in different ways would not conserve them."""
    return _gates(tuple((species.name, species.reaction) for species in system.species))
