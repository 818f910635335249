"""Where each species lives, and the membranes between them."""

from dataclasses import dataclass

from mpird.config.schema import Config, Source
from mpird.errors import InputError
from mpird.expressions.graph import Node, symbols
from mpird.model.scope import INDICES, RANDOM, Scope
from mpird.model.singularities import with_roots_guarded


@dataclass(frozen=True)
class Membrane:
    key: str
    giver: str
    taker: str
    flux: Node
    """The amount per area and time that passes from the giver to the taker."""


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


def read_membranes(config: Config, own_domains: dict[str, Node | None], scope: Scope) -> tuple[Membrane, ...]:
    membranes = []
    for number, section in enumerate(config.membranes or [], 1):
        key = f"membranes[{number}]"
        giver, taker = (scope.species_named(getattr(section, word), f"{key}.{word}") for word in ("from", "to"))
        if own_domains[giver] is own_domains[taker]:
            raise InputError(
                f"{key}: {giver} and {taker} live in the same place, so no wall lies between them. Give each a "
                "`domain`."
            )
        flux = scope.graph(section.flux, f"{key}.flux", space=True, time=True, species=True)
        membranes.append(Membrane(key, giver, taker, with_roots_guarded(flux, scope.species)))
    return tuple(membranes)
