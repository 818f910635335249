"""The numbers of `series.values`, with the same bits on any process grid."""

import functools
import math
from collections.abc import Mapping

import numpy as np

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import ONE, Node, replace, symbol, walk
from mpird.expressions.parser import OVER_LATTICE
from mpird.model.compartments import both
from mpird.model.sampling import sample
from mpird.model.tallies import Term, terms_of
from mpird.parallel.agreement import any_of
from mpird.stepping.electrogram import electrograms
from mpird.stepping.meter import Meter
from mpird.stepping.regions import shares_of
from mpird.stepping.solver import Solver
from mpird.stepping.totals import amount

Species = Mapping[str, np.ndarray]


class Values:
    def __init__(self, solver: Solver, named: Mapping[str, Node] | None = None) -> None:
        """For the `named` graphs, or else those of the series."""
        self._solver, self._system = solver, solver.plan.system
        self._names = self._system.values if named is None else named
        graphs = list(self._names.values())
        # Inner ones come first, so each can use those before it, as in mean((u - mean(u))^2).
        nodes = [node for node in walk(graphs) if node.operation in OVER_LATTICE]
        self._symbols = {node: symbol(f"value {number}") for number, node in enumerate(nodes)}
        self._graphs = replace(graphs, self._symbols)
        integrals = (node for node in nodes if node.operation in ("total", "mean"))
        self._integrands = {node: replace(node.operands, self._symbols)[0] for node in integrals}
        self._electrograms = electrograms(solver) if any(node.operation == "ecg" for node in nodes) else []
        self.extent = functools.cache(self._extent)
        self._terms, self._weights = functools.cache(self._terms_of), functools.cache(self._weights_of)

    def _terms_of(self, integrand: Node, integral: Node) -> list[Term]:
        return terms_of(integrand, integral.with_operands(replace(integral.operands, self._symbols)), self._system)

    def _extent(self, integral: Node) -> float:
        """The volume or the area that an integral is taken over. Collective."""
        return self._integral(self._terms(ONE, integral), {}, 0.0, {})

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

    def _integral(self, terms: list[Term], fields: Species, time: float, known: Mapping[str, float]) -> float:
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
        solver = self._solver
        inflows = {node: graph for node, graph in solver.method.inflows.items() if node in self._symbols}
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
            leads = electrogram(fields, time).items()
            known |= {self._symbols[node].detail: value for node, value in leads if node in self._symbols}
        for node, integrand in self._integrands.items():
            value = self._integral(self._terms(integrand, node), fields, time, known)
            if node.operation == "mean":
                value /= self.extent(node)
            known[self._symbols[node].detail] = value
        found = evaluate(self._graphs, self._system.scope.constants | known | {"t": time})
        return dict(zip(self._names, map(float, found), strict=True))
