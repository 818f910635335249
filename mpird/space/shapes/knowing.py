"""Answering for a graph that asks whether it is within a domain, where a cell's centre cannot tell."""

from mpird.expressions.graph import ONE, Node, replace
from mpird.model.species import Species
from mpird.model.system import System


def as_known(domain: Node | None, value: Node) -> dict[Node, Node]:
    """A cut cell's centre may lie on either side, so a graph that asks for the domain is told the answer."""
    if domain is None:
        return {}
    is_comparison = domain.operation == "not_equal" and domain.operands[0].operation in ("less", "less_equal")
    return dict.fromkeys([domain, *domain.operands[: int(is_comparison)]], value)


def known_to_be_inside(graph: Node, species: Species, system: System) -> Node:
    """A surface's species counts as within its domains, on whose wall it may lie."""
    return replace([graph], as_known(species.own_domain, ONE) | as_known(system.domain, ONE))[0]
