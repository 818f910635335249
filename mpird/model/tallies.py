"""What it takes to know the sums over a stretch of time exactly: hidden species, and the budgets of the real ones.

A *tally* stays put, and has an integrand for its reaction. Any method keeps the linear invariants of the kinetics, so
it gains in each cell just what that term has given or taken. What has crossed a species' walls is then

    ∫ inflow(u) dt = (the change of u's amount) − (the amount of the tally of u's reaction).
"""

import copy
import itertools
from dataclasses import dataclass, replace

from mpird.expressions.graph import ONE, ZERO, Node, substitute, symbols, total
from mpird.model.boundaries import SHUT, closed
from mpird.model.pools import open_walls
from mpird.model.removable import Limits
from mpird.model.singularities import with_roots_guarded
from mpird.model.species import Species
from mpird.model.system import System
from mpird.model.transport import Transport

# An integrand, and the species in whose common space it is integrated.
Term = tuple[Node, tuple[str, ...]]


def terms_of(integrand: Node, integral: Node, system: System) -> list[Term]:
    """An integral over all the space where the species of the `integral` live. Each counts as 0 where it does not.

    With compartments A and B, that is ∫_A e(a, 0) + ∫_B e(0, b) + ∫_both [e(a, b) − e(a, 0) − e(0, b)]. Each term
    is weighed as its own compartment's total is, so a sum that the run conserves comes out conserved.
    """
    if integral.detail:
        return [(integrand, (integral.detail,))]
    species = [one for one in system.species if not one.tallies]
    used = [one for one in species if one.name in symbols(integral)] or [one for one in species if not one.surface]
    if not used or used[0].surface:
        return [(integrand, ((used or species)[0].name,))]
    owners = {one.own_domain: one.name for one in used}
    everywhere = [owners.pop(None)] if None in owners else []

    def with_only(present: tuple[Node | None, ...]) -> Node:
        absent = {one.name: ZERO for one in used if one.own_domain not in (None, *present)}
        return substitute([integrand], absent)[0] if present or everywhere else ZERO

    terms = []
    for count in range(not everywhere, len(owners) + 1):
        for places in itertools.combinations(owners, count):
            subsets = (subset for size in range(count + 1) for subset in itertools.combinations(places, size))
            graph = total((-1) ** (count - len(subset)) * with_only(subset) for subset in subsets)
            terms.append((graph, tuple(map(owners.__getitem__, places)) or tuple(everywhere)))
    return terms


@dataclass(frozen=True)
class Split:
    """The inflows of a species that has several ways in, or a budget that does not close. Walls report them."""

    whole: Node
    parts: dict[str, Node]
    """By the sum's name."""


class Tallies:
    def __init__(self, system: System, is_single: bool) -> None:
        self._system, self._limits = system, Limits(system.scope, is_single)
        self._hidden: dict[tuple[Node, str], Species] = {}
        self.integrals: dict[str, list[str]] = {}
        """By the name of each total or mean, the tallies that add up to it."""
        self.budgets: dict[str, list[str]] = {}
        """By the species whose budgets are kept, the tally of the reaction, if there is one."""
        self.multiples: dict[str, tuple[float, str]] = {}
        """The inflows that are a multiple of all that enters a species."""
        self.splits: dict[str, Split] = {}
        """By species."""
        for name in system.feeding:
            if (node := system.scope.sums[name]).operation == "inflow":
                self._add_inflow(name, node)
            else:
                terms = terms_of(node.operands[0], node, system)
                self.integrals[name] = [
                    self._tally(self._guarded(graph), owner, name) for graph, (owner, *_) in terms if graph is not ZERO
                ]

    def _guarded(self, graph: Node) -> Node:
        """As a reaction is, or the two would differ."""
        return with_roots_guarded(self._limits.guarded(graph), self._system.names)

    def _tally(self, production: Node, owner: str, what: str) -> str:
        like = self._system.named(owner)
        still = Transport(0.0, (1.0,) * len(like.transport.diagonal), None, False, (), {}, ONE)
        name = f"part {len(self._hidden) + 1} of {what}"
        changes = {"transport": still, "initial": ZERO, "noise": ZERO, "boundary": closed(like.boundary), "wall": SHUT}
        new = replace(like, name=name, production=production, roots=(), tallies=owner, **changes)  # type: ignore[arg-type]
        return self._hidden.setdefault((production, owner), new).name

    def _closes(self, name: str) -> bool:
        """Whether nothing changes a species but its reaction and what `inflow` reports."""
        system = self._system
        is_set = any(one.species == name for one in (*system.holds, *system.triggered))
        is_sensing = name in system.surfaces and any([*one.signs] == [name] for one in system.bindings)
        return not (is_set or is_sensing) and system.named(name).noise is ZERO

    def _keep_budget(self, name: str) -> None:
        production = self._system.named(name).production
        self.budgets[name] = [] if production is ZERO else [self._tally(production, name, f"the reaction of {name}")]

    def _share_from(self, name: str, other: str) -> float | None:
        """What another species gains for each unit that enters this one, if all of that passes between the two."""
        own = [one.signs for one in self._system.crossings if name in one.signs]
        ratios = {signs.get(other, 0.0) / signs[name] for signs in own}
        is_shut = self._closes(name) and not open_walls(self._system.named(name))
        return ratios.pop() if is_shut and len(ratios) == 1 and 0 not in ratios else None

    def _add_inflow(self, label: str, node: Node) -> None:
        system, (name, through) = self._system, node.detail
        is_only_wall = open_walls(system.named(name)) == [through] and not system.crosses(name)
        if self._closes(name):
            self._keep_budget(name)
        if self._closes(name) and (through is None or is_only_wall or self._share_from(name, through)):
            self.multiples[label] = 1.0, name
            return
        is_changed = not any(one.species == name for one in system.holds) and system.named(name).wall.kind != "value"
        if through in system.names and is_changed and (ratio := self._share_from(through, name)):
            self._keep_budget(through)
            self.multiples[label] = ratio, through
        self.splits.setdefault(name, Split(Node("inflow", detail=(name, None)), {})).parts[label] = node

    def extended(self) -> System:
        """The system that the lattice is stepped by. It has the tallies, and no stimulus at set times."""
        system, scope = self._system, copy.copy(self._system.scope)
        species = (*system.species, *self._hidden.values())
        scope.species = tuple(one.name for one in species)
        read = [node for one in self.splits.values() for node in (one.whole, *one.parts.values())]
        read += [scope.sums[name] for name in system.felt if name in scope.sums]
        values = system.values | {f"reading {number}": node for number, node in enumerate(read)}
        return replace(system, species=species, scope=scope, stimuli=tuple(system.triggered), values=values)
