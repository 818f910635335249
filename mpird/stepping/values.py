"""The numbers of `series.values`, with the same bits on any process grid."""

import functools
import itertools
import math
from collections.abc import Mapping

import numpy as np

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import ONE, ZERO, Node, replace, substitute, symbol, symbols, total, walk
from mpird.expressions.parser import OVER_LATTICE
from mpird.model.compartments import both
from mpird.model.sampling import sample
from mpird.parallel.agreement import any_of
from mpird.stepping.electrogram import electrograms
from mpird.stepping.meter import Meter
from mpird.stepping.regions import shares_of
from mpird.stepping.solver import Solver
from mpird.stepping.totals import amount

Species = Mapping[str, np.ndarray]
# An integrand, and the species in whose common space it is integrated.
_Term = tuple[Node, tuple[str, ...]]


class Values:
    def __init__(self, solver: Solver) -> None:
        self._solver, self._system = solver, solver.plan.system
        graphs = list(self._system.values.values())
        # Inner ones come first, so each can use those before it, as in mean((u - mean(u))^2).
        nodes = [node for node in walk(graphs) if node.operation in OVER_LATTICE]
        self._symbols = {node: symbol(f"value {number}") for number, node in enumerate(nodes)}
        self._graphs = replace(graphs, self._symbols)
        integrals = (node for node in nodes if node.operation in ("total", "mean"))
        self._integrands = {node: replace(node.operands, self._symbols)[0] for node in integrals}
        self._electrograms = electrograms(solver)
        self._terms, self._weights = functools.cache(self._terms_of), functools.cache(self._weights_of)

    def _terms_of(self, integrand: Node, like: Node) -> list[_Term]:
        """An integral over all the space where the species of `like` live. Each counts as 0 where it does not.

        With compartments A and B, that is ∫_A e(a, 0) + ∫_B e(0, b) + ∫_both [e(a, b) − e(a, 0) − e(0, b)]. Each term
        is weighed as its own compartment's total is, so a sum that the run conserves comes out conserved.
        """
        species = self._system.species
        used = [one for one in species if one.name in symbols(like)] or [one for one in species if not one.surface]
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

    def _weights_of(self, names: tuple[str, ...]) -> np.ndarray | None:
        """The volume of each cell in which all these species live, or None if that is all of every cell."""
        solver, domains = self._solver, self._solver.domains
        if names[0] in self._system.surfaces:
            return domains.reacting_areas(names[0])
        if len(names) == 1:
            volumes, live = domains.volumes(names[0]), domains.live(names[0])
            return volumes if volumes is not None or live is None else 1.0 * (live != 0)
        weights, lattice = np.zeros(solver.block.shape), solver.plan.lattice
        common = functools.reduce(both, map(self._system.inside_of, names)) or ONE
        for slab, shares in shares_of(common, self._system, lattice, solver.block):
            weights[slab.within(solver.block)] = shares
        return weights

    def _sum(self, values: np.ndarray, weights: np.ndarray | None) -> float:
        solver = self._solver
        if any_of(solver.communicator, not np.isfinite(values).all()):
            return math.nan
        return solver.plan.lattice.cell_volume * amount(values, weights, solver.communicator)

    def _integral(self, terms: list[_Term], fields: Species, time: float, known: Mapping[str, float]) -> float:
        solver, values, sums = self._solver, np.empty(self._solver.block.shape), []
        for graph, names in terms:
            placed = {**fields, **solver.domains.places(names[0])}
            slabs = sample([graph], self._system, solver.plan.lattice, solver.block, placed, time, numbers=known)
            for slab, (found,) in slabs:
                values[slab.within(solver.block)] = found
            if (shown := solver.domains.shown(names[0])) is not None:
                # An expression need not be defined outside, nor at the value on a wall.
                values[(shown == 0) & ~np.isfinite(values)] = 0
            if (weights := self._weights(names)) is not None:
                values[weights == 0] = 0
            sums.append(self._sum(values, weights))
        return sum(sums)

    def _inflows(self, fields: Species, time: float) -> dict[str, float]:
        solver, inflows = self._solver, self._solver.method.inflows
        if not inflows:
            return {}
        first, numbers = solver.method.for_inflows()
        rates = Meter(solver).read(list(inflows.values()), numbers, fields, time, first)
        pairs = zip(inflows, rates, strict=True)
        return {
            self._symbols[node].detail: self._sum(own, solver.domains.volumes(node.detail[0])) for node, own in pairs
        }

    def __call__(self, fields: Species, time: float) -> dict[str, float]:
        """By name, for the solution at a time. Collective."""
        known = self._inflows(fields, time)
        for electrogram in self._electrograms:
            known |= {self._symbols[node].detail: value for node, value in electrogram(fields, time).items()}
        for node, integrand in self._integrands.items():
            value = self._integral(self._terms(integrand, integrand), fields, time, known)
            if node.operation == "mean":
                value /= self._integral(self._terms(ONE, integrand), fields, time, known)
            known[self._symbols[node].detail] = value
        found = evaluate(self._graphs, self._system.scope.constants | known | {"t": time})
        return dict(zip(self._system.values, map(float, found), strict=True))
