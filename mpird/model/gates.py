"""Sorting the species for Rush and Larsen's step: gates, groups that pass matter to each other, and the rest.

A gate's rate is linear in itself, f = A − B u, and it passes nothing to another species. If it did, stepping the two in
different ways would not keep their sum.
"""

import itertools
import math
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from mpird.expressions.derivative import gradients
from mpird.expressions.graph import JUMPS, Node, symbols, walk
from mpird.model.exchanges import Exchange, Exchanges
from mpird.model.system import System

# A constant rate is fast if it is more than this over the step. An explicit step is safe to four times as much.
_FAST = 0.25

Pair = tuple[str, str]


class Group(NamedTuple):
    members: tuple[str, ...]
    """The species that may be stiff, and are solved for together."""
    followers: tuple[str, ...]
    """Explicit species that take their terms at the same values of the members as those do, so that sums are kept."""
    chains: tuple[tuple[str, ...], ...]
    """Sets of members whose plain sum never changes."""


class Roles(NamedTuple):
    gates: tuple[str, ...]
    groups: tuple[Group, ...]
    explicit: tuple[str, ...]
    states: tuple[str, ...]
    """The members that are a channel's states: their rates are set by species that they pass nothing to."""


def _is_linear(name: str, rate: Node, slopes: Mapping[str, Node]) -> bool:
    jumps = (node for node in walk([rate]) if node.operation in JUMPS)
    deciding = (part for node in jumps for part in node.operands[: 1 if node.operation == "where" else 2])
    return name in slopes and name not in symbols(slopes[name], *deciding)


def _connected(names: Sequence[str], pairs: Iterable[Pair]) -> list[tuple[str, ...]]:
    """The names in the sets that the pairs join, all in their first order. Pairs with other names join nothing."""
    sets = {name: {name} for name in names}
    for one, other in pairs:
        if one in sets and other in sets and sets[one] is not sets[other]:
            sets[one] |= sets[other]
            sets |= dict.fromkeys(sets[other], sets[one])
    return list(dict.fromkeys(tuple(name for name in names if name in own) for own in sets.values()))


class _Sorting:
    """What is known of a model's structure whatever the step is."""

    def __init__(self, system: System) -> None:
        self._names, rates = system.names, [one.reaction for one in system.species]
        slopes = dict(zip(self._names, gradients(rates, self._names), strict=True))
        self._linear = {one.name for one in system.species if _is_linear(one.name, one.reaction, slopes[one.name])}
        self._varying = {name for name in self._linear if not system.scope.is_constant(slopes[name][name])}
        self._sinks = {name for name in self._names if name not in slopes[name]}
        self._exchanges = Exchanges(system)
        # Walls and domains change a rate in the cells beside them.
        self._plain = {one.name for one in system.species if not one.moves and one.own_domain is None}
        # With a state that is written as 1 less the others, its neighbours share no term, but still act as one system.
        self._links = [*self._exchanges] + [
            Exchange(one, other, True, False)
            for one, other in itertools.permutations([name for name in self._names if name in self._linear], 2)
            if other in slopes[one]
            and one in slopes[other]
            and {one, other}.isdisjoint(symbols(slopes[one][other], slopes[other][one]))
        ]
        self._states = self._channel_states(slopes)

    def _channel_states(self, slopes: Mapping[str, Mapping[str, Node]]) -> set[str]:
        drivers = {name: symbols(slopes[name][name]).intersection(self._names) for name in self._linear}
        binding = {link.giver for link in self._links if link.taker in drivers.get(link.giver, ())}
        sets = _connected([name for name in drivers if name not in binding], (link[:2] for link in self._links))
        return {name for own in sets if any(drivers[one] for one in own) for name in own}

    def _may_be_stiff(self, link: Exchange, fast: set[str]) -> bool:
        """Whether a flux may be too fast for an explicit step.

        A rate that varies has no known bound. It counts for a linear species, as in a chain or a buffer, and under mass
        action. Currents, pumps and exchangers do not count, as they would make every heart cell pay for a Jacobian.
        """
        if link.giver in fast or link.giver in self._varying:
            return True
        is_buffered = not self._exchanges.buffered.isdisjoint(link[:2])
        return link.giver not in self._linear and link.is_mass_action and not link.is_steady and not is_buffered

    def roles(self, step: float) -> Roles:
        fast = {name for name in self._names if self._exchanges.steady_loss(name) > _FAST / step}
        stiff = [link[:2] for link in self._links if self._may_be_stiff(link, fast)]
        # A taker is solved for too if it acts back on the flux, other than as the potential that drives a current.
        pairs = {link[:2] for link in self._links if link.is_mass_action or link.taker in self._linear}
        members = {giver for giver, _ in stiff} | {taker for giver, taker in stiff if (taker, giver) in pairs}
        members |= fast - self._linear
        # A species with a capacity is in no linear sum, so a slow flux to it need not be matched.
        gates = self._linear - {link.giver for link in self._links if link.taker not in self._exchanges.buffered}
        gates -= members
        joining = gates | self._sinks
        while takers := {link.taker for link in self._links if link.giver in members} & joining - members:
            members, gates = members | takers, gates - takers
        others = [name for name in self._names if name not in gates]
        families = _connected(others, [*stiff, *self._exchanges.sharing(members)])
        families = [family for family in families if not members.isdisjoint(family)]
        explicit = [name for name in others if name not in members]
        unattached = set(explicit).difference(*families)
        groups = []
        for family in families:
            own = tuple(name for name in family if name in members)
            sets = _connected(own, (link[:2] for link in self._links))
            chains = tuple(one for one in sets if self._plain.issuperset(one) and self._exchanges.is_closed(one))
            groups.append(Group(own, tuple(name for name in explicit if name in family or name in unattached), chains))
        states = tuple(name for name in others if name in members and name in self._states)
        return Roles(tuple(name for name in self._names if name in gates), tuple(groups), tuple(explicit), states)


_SORTINGS: "weakref.WeakKeyDictionary[object, dict[tuple[Node, ...], _Sorting]]" = weakref.WeakKeyDictionary()


def roles_of(system: System, step: float = math.inf) -> Roles:
    """How each species is stepped. Without a step, any rate counts as fast."""
    known, rates = _SORTINGS.setdefault(system.scope, {}), tuple(one.reaction for one in system.species)
    if rates not in known:
        known[rates] = _Sorting(system)
    return known[rates].roles(step)


def gates_of(system: System) -> list[str]:
    """The gates, and the states of channels. They follow other species so steeply that a step is not judged by them."""
    roles = roles_of(system)
    return [name for name in system.names if name in roles.gates or name in roles.states]
