"""Reaction networks under mass action."""

import math
import re
from collections.abc import Mapping

from mpird.config.schema import Reaction
from mpird.errors import InputError, suggest
from mpird.expressions.graph import ZERO, Node, symbols
from mpird.model.counts import read_counts
from mpird.model.membranes import Membrane
from mpird.model.pools import amount_in_volume, amount_on_surface
from mpird.model.scope import Scope
from mpird.model.singularities import with_roots_guarded
from mpird.model.surfaces import Surface, common_surface

_ARROW = re.compile(r"(<->|<=>|⇌|↔|->|=>|→)")
_TWO_WAY = ("<->", "<=>", "⇌", "↔")


def _speed(rate: float | str, reactants: dict[str, float], key: str, rate_key: str, scope: Scope) -> Node:
    speed = scope.graph(rate, f"{key}.{rate_key}", space=True, time=True, species=True, sums=True)
    for name, count in reactants.items():
        speed = speed * scope.graph(name, f"{key}.equation", space=True, time=True, species=True) ** count
    return speed


def mass_action(
    reactions: list[Reaction],
    scope: Scope,
    parameters: list[str],
    domains: Mapping[str, Node | None],
    surfaces: Mapping[str, Surface],
) -> tuple[dict[str, Node], list[Membrane], list[str]]:
    """Each species' rate of change, the reactions on surfaces, and a note on each product that nothing tracks.

    A pool's rate is an amount per time.
    """
    rates = dict.fromkeys((*scope.species, *scope.pools), ZERO)
    bindings, notes = [], []
    for number, reaction in enumerate(reactions, 1):
        key = f"reactions[{number}]"
        parts = _ARROW.split(reaction.equation)
        if len(parts) != 3:
            raise InputError(f'{key}.equation: needs one arrow, -> or <->, as in "2 u + v -> 3 u".')
        left, right = (read_counts(side, f"{key}.equation", "2 u + v -> 3 u") for side in parts[::2])
        if (parts[1] in _TWO_WAY) != (reaction.reverse_rate is not None):
            raise InputError(f"{key}.reverse_rate: goes with the arrow <->. Give both or neither.")
        speed = _speed(reaction.rate, left, key, "rate", scope)
        if reaction.reverse_rate is not None:
            speed = speed - _speed(reaction.reverse_rate, right, key, "reverse_rate", scope)
        for name in right:
            if name not in (*rates, *parameters):
                advice = suggest(name, rates)
                if name.lower() in map(str.lower, rates) or (len(name) > 2 and advice.startswith("Did")):
                    raise InputError(
                        f"{key}.equation: '{name}' is not a species. {advice} If it is a waste product, leave it out."
                    )
                notes.append(f"{key}: '{name}' is not a species, so it is taken as a waste product and not tracked.")
        partners = [name for name in (*left, *right) if name in scope.species]
        pools = {name: change for name in scope.pools if (change := right[name] - left[name])}
        if surface := common_surface([*left, *right, *sorted(symbols(speed))], surfaces, key):
            signs = {name: change for name in scope.species if (change := right[name] - left[name])}
            bindings.append(Membrane(key, with_roots_guarded(speed, scope.species), signs, surface, "rate"))
            host = next(name for name, own in surfaces.items() if own == surface)
            for name, change in pools.items():
                rates[name] += change * amount_on_surface(speed, host, partners, surfaces, key, scope)
            continue
        # It takes place only where all that take part live.
        places = dict.fromkeys(domains[name] for name in (*left, *right) if name in domains)
        speed = math.prod(filter(None, places), start=speed) if len(places) > 1 else speed
        for name, change in pools.items():
            rates[name] += change * amount_in_volume(speed, partners, key, scope)
        for name in set(partners):
            change = right[name] - left[name]
            rates[name] = rates[name] + change * speed if change >= 0 else rates[name] - -change * speed
    return rates, bindings, notes
