"""Where each species lives."""

from mpird.config.schema import Source
from mpird.errors import InputError
from mpird.expressions.graph import Node, symbols
from mpird.model.scope import INDICES, RANDOM, Scope


def both(one: Node | None, other: Node | None) -> Node | None:
    """Of two conditions, where None stands for everywhere."""
    return other if one is None or one is other else one if other is None else one * other


def read_domain(given: float | str | Source | None, key: str, scope: Scope) -> Node | None:
    if given is None:
        return None
    graph = scope.region(given, key)
    if RANDOM in scope.variables(graph) or symbols(graph) & set(INDICES):
        raise InputError(
            f"{key}: is a smooth shape, so it cannot use random numbers or cell indices. Write it in x, y and z, or "
            "use lattice.mask, which keeps whole cells."
        )
    return graph
