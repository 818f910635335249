"""The leads of `series.values`: −∫ D∇V·∇(1/r), with the same bits on any process grid."""

from collections.abc import Iterator, Mapping

import numpy as np

from mpird.expressions.graph import ZERO, Node, total, walk
from mpird.model.transport import Matrix
from mpird.parallel.agreement import together
from mpird.space.shapes.cutting import above, below
from mpird.space.shapes.masses import face_weight
from mpird.stepping.currents import Currents
from mpird.stepping.solver import Solver
from mpird.stepping.tissue import Lead, Tissue, onto_links, ratio, tissues
from mpird.stepping.weighted_sums import WeightedSums


def _weights(tissue: Tissue, tensor: Matrix, leads: list[Lead]) -> Iterator[np.ndarray]:
    """For each lead, the w with Σ w V = −Σ M·D s, for a D of position alone.

    The slope s_b in a cell is the mean over its links of (H_b/D_bb) δ_b V, with H_b the harmonic mean of D_bb, as in a
    step. So layers are exact, and a cell with a D of 0 carries nothing. Summing by parts takes δ_b off V.
    """
    axes, cutout = range(len(tensor)), tissue.cutout
    size = total(dict.fromkeys(tensor[axis][axis] for axis in axes))
    entries = {one: cutout.from_inside(one, size, tissue.body.extent) for row in tensor for one in row}
    links, series = [tissue.links(axis) for axis in axes], []
    for axis, spacing in enumerate(cutout.lattice.spacings):
        own = np.maximum(entries[tensor[axis][axis]], 0)
        means = face_weight(np.full(own.shape, 1 / spacing), own, axis)
        series.append((ratio(means, own), ratio(means, above(own, axis))))
    for lead in leads:
        moments, weights = tissue.moments(lead), np.zeros(cutout.region.shape)
        for b in axes:
            driven = sum(moments[a] * entries[tensor[a][b]] for a in axes if a == b or tensor[a][b] is not ZERO)
            lower, upper = onto_links(np.asarray(driven), links[b], b)
            on_links = lower * series[b][0] + upper * series[b][1]
            weights += on_links - below(on_links, b)
        yield weights


class Electrogram:
    """One species' leads. Each is a weighted sum: of V, or if D changes, of D∇V. Making it is collective."""

    def __init__(self, solver: Solver, species: str, leads: dict[Node, Lead]) -> None:
        self._solver, self._species, self._nodes = solver, species, list(leads)
        transport, block = solver.plan.system.named(species).transport, solver.block
        axes = range(len(block.shape))
        tensor = transport.matrix
        self._currents = Currents(solver, species, tensor) if transport.is_changing else None
        weights = np.zeros((len(leads), len(axes) if self._currents else 1, *block.shape))
        with together(solver.communicator), np.errstate(over="ignore"):
            for tissue in tissues(solver, species):
                if self._currents:
                    self._currents.add(tissue)
                    found = (-np.array(tissue.moments(lead)) for lead in leads.values())
                else:
                    found = (own[None] for own in _weights(tissue, tensor, list(leads.values())))
                for target, own in zip(weights, found, strict=True):
                    target[:, *tissue.part.within(block)] = own[:, *tissue.part.within(tissue.cutout.region)]
        self._sums = WeightedSums(weights[:, :, *solver.domains.busy], solver.communicator)

    def __call__(self, fields: Mapping[str, np.ndarray], time: float) -> dict[Node, float]:
        """Collective."""
        values = self._currents(fields, time) if self._currents else fields[self._species][None]
        return dict(zip(self._nodes, self._sums(values[:, *self._solver.domains.busy]), strict=True))


def electrograms(solver: Solver) -> list[Electrogram]:
    """For each species that has leads. Collective."""
    system = solver.plan.system
    leads: dict[str, dict[Node, Lead]] = {}
    for name, graph in system.values.items():
        key = f"series.values.{name}"
        for node in (node for node in walk([graph]) if node.operation == "ecg"):
            point = tuple(system.scope.value(coordinate, key) for coordinate in node.operands)
            leads.setdefault(node.detail, {}).setdefault(node, Lead(key, node.detail, point))
    return [Electrogram(solver, species, own) for species, own in leads.items()]
