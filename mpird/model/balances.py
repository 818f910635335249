"""The species with a capacity of 0, sorted by what it takes to keep them in balance."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpird.errors import InputError
from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import ONE, ZERO, Node, symbols
from mpird.model.changes import Change
from mpird.model.maps import Map
from mpird.model.membranes import Membrane
from mpird.model.scope import Scope
from mpird.model.species import Species
from mpird.model.transport import constant_diagonal


@dataclass(frozen=True)
class Balances:
    local: tuple[tuple[str, ...], ...]
    """Each cell finds these by itself, one group after another. The rest need a solve over the whole lattice."""
    static: tuple[str, ...]
    """They depend on nothing that changes, and are solved once."""
    coupled: tuple[str, ...]
    """Steps depend on these, and change them."""
    watched: tuple[str, ...]
    """No step depends on these, so they are solved only for output."""
    may_lag: bool
    """Whether steps feel the coupled ones only by conduction, so that an extrapolation can stand for most solves."""

    def __bool__(self) -> bool:
        return bool(self.local or self.solved)

    @property
    def solved(self) -> tuple[str, ...]:
        return (*self.static, *self.coupled, *self.watched)

    @property
    def all_local(self) -> list[str]:
        return [name for group in self.local for name in group]


def _coefficients(species: Species) -> list[Node]:
    return [graph for own in species.transport.graphs.values() for graph in own]


def graphs_of(species: Species, membranes: Sequence[Membrane], holds: Sequence[Change]) -> list[Node]:
    """All that a species' equation holds."""
    graphs = [species.production, species.noise, *_coefficients(species), *(one.amount for one in species.conditions)]
    graphs += [one.flux for one in membranes if species.name in one.signs]
    return graphs + [graph for one in holds if one.species == species.name for graph in (one.region, one.amount)]


def _reached(starts: Iterable[str], reads: Mapping[str, set[str]]) -> set[str]:
    """The starts, and all that they read, however indirectly."""
    found, pending = set(), list(starts)
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            pending += reads.get(name, ())
    return found


def _local_groups(
    balanced: Mapping[str, Species], reads: Mapping[str, set[str]], membranes: Sequence[Membrane]
) -> list[tuple[str, ...]]:
    """A species is local if no chain of balances leads from its value in one cell to its value in another."""
    sources = {name: _reached([name], reads) & balanced.keys() for name in balanced}
    solved = {name for one in membranes for name in one.signs} & balanced.keys()
    for name, one in balanced.items():
        ring = {other for other in sources[name] if name in sources[other]}
        remote = symbols(*_coefficients(one), *(wall.amount for wall in one.conditions)) | one.transport.cross.keys()
        if one.diffuses or one.transport.velocity or ring & remote or (one.moves and one.wall.kind == "value"):
            solved.add(name)
    # A solve changes what it reads with it, so those are solved too.
    left = [name for name in balanced if name not in _reached(solved, reads)]
    groups = []
    while left:
        groups.append(tuple(name for name in left if all(name in sources[one] for one in sources[name] & {*left})))
        left = [name for name in left if name not in groups[-1]]
    return groups


def sorted_balances(species: Sequence[Species], membranes: Sequence[Membrane], holds: Sequence[Change]) -> Balances:
    balanced = {one.name: one for one in species if one.is_balanced}
    if not balanced:
        return Balances((), (), (), (), False)
    known = {"t", *(one.name for one in species)}
    used = {one.name: symbols(*graphs_of(one, membranes, holds)) & known for one in species}
    for one in membranes:
        for name in one.signs:
            used[name] |= one.signs.keys() - {name}
    reads = {name: used[name] | one.transport.cross.keys() for name, one in balanced.items()}
    local = _local_groups(balanced, reads, membranes)
    solved = [name for name in balanced if not any(name in group for group in local)]
    static = [name for name in solved if _reached([name], reads) <= balanced.keys()]
    stepped = [one for one in species if not one.is_balanced]
    felt = {name for one in stepped for name in (*used[one.name], *one.transport.carried)}
    conducted = {name for one in stepped for name in one.transport.conducted}
    coupled = [name for name in solved if name not in static and name in _reached(felt | conducted, reads)]
    watched = [name for name in solved if name not in (*static, *coupled)]
    may_lag = _reached(felt | (conducted - {*solved}), reads).isdisjoint(coupled)
    may_lag &= all(used[name].isdisjoint(one.name for one in stepped) for name in coupled)
    return Balances(tuple(local), tuple(static), tuple(coupled), tuple(watched), may_lag)


def is_plain(one: Species, species: Sequence[Species], membranes: Sequence[Membrane], scope: Scope) -> bool:
    """Whether a species that is in balance, or is driven by one, needs no more than the paper's stencils do.

    So it is for a bidomain with its fibres along an axis. Every D is constant and diagonal, and ghosts stand for all
    walls. The balance can only slow diffusion down, so the calibrated step is stable. A species that is stepped has the
    same D for the other's slope as for its own, up to a factor, so one stencil serves both.
    """
    transport, key = one.transport, f"species.{one.name}.diffusion"
    if not (one.is_balanced or (transport.cross and transport.capacity is ONE)) or transport.drifts:
        return False
    own, others = constant_diagonal(transport.matrix, scope, key), [s for s in species if s.name in transport.cross]
    kinds = {"zero-flux", "periodic", *["value"] * (not others)}
    for each in (one, *others):
        is_shut = all(side.kind in kinds for side in each.boundary.values()) and each.wall.is_plain
        if membranes or own is None or not (is_shut and each.diffuses and each.domain is one.domain):
            return False
    for other in others:
        cross = constant_diagonal(transport.cross[other.name].matrix, scope, key)
        if cross is None or own is None or cross.min() < 0 or other.is_balanced == one.is_balanced:
            return False
        if other.is_balanced and not np.allclose(cross * own.max(), own * cross.max(), rtol=1e-12, atol=0):
            return False
    return True


def refuse_for_balances(species: Sequence[Species], changes: Sequence[Change], maps: Sequence[Map]) -> None:
    """What would set or follow a species in balance within a step, where it has no value of its own."""
    for one in (one for one in species if one.is_balanced):
        name, why = one.name, f"{one.name} has a capacity of 0, so its balance sets it at every moment"
        terms = [one.production, *_coefficients(one)]
        if not (one.diffuses or one.transport.velocity or set(derivatives(terms, name)) - {ZERO}):
            raise InputError(
                f"species.{name}.capacity: is 0, but the equation of {name} does not hold {name}, so it cannot set "
                f'it. Give it a `diffusion`, or a reaction such as "… - {name}".'
            )
        if one.noise is not ZERO:
            raise InputError(f"species.{name}.noise: {why}. Give it a small capacity, or put the noise on another.")
        for change in changes:
            is_hold = change.key.startswith("holds")
            if change.species == name and not is_hold:
                raise InputError(f"{change.key}.species: {why}. Use a term in its reaction, such as I*(t < 2).")
            is_stepped = not any(other.is_balanced for other in species if other.name == change.species)
            if is_stepped and name in symbols(change.amount, change.when or ZERO):
                raise InputError(f"{change.key}: {why}, and it may jump. Use another species, or a small capacity.")
        for mapped in (mapped for mapped in maps if mapped.species == name):
            raise InputError(
                f"maps.{mapped.name}.species: {why}, and it may jump. Map another, or use a small capacity."
            )
