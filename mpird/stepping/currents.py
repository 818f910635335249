"""D∇V in each cell, for a D that depends on species or time."""

from collections.abc import Mapping

import numpy as np

from mpird.expressions.evaluate import evaluate, symbols_needed
from mpird.expressions.graph import ZERO, Node, larger, largest_parts, replace, substitute, symbol, total, where
from mpird.model.sampling import SLAB_CELLS
from mpird.model.transport import Matrix
from mpird.space.fluxes.means import harmonic, mean_between
from mpird.stepping.solver import Solver
from mpird.stepping.tissue import Tissue

# Above those of the halo's messages.
_TAG = 1000


def _beside(name: str, axis: int, way: int) -> str:
    """The symbol for an array's entry in the next cell."""
    return f"{name} {axis} {way}" if way else name


class Currents:
    """A link conducts as it does in a step: by D's mean between its cells' values, in two half cells in series."""

    def __init__(self, solver: Solver, species: str, tensor: Matrix) -> None:
        self._solver, self._padded, scope = solver, solver.block.grown(1), solver.plan.system.scope
        self._axes, entries = range(len(tensor)), [entry for row in tensor for entry in row]
        changing = {symbol(name) for name in ("t", *scope.species)}
        parts = [part for part in largest_parts(entries, lambda node: node not in changing) if scope.variables(part)]
        self._parts = {f"part {number}": part for number, part in enumerate(parts)}
        self._species = [name for name in scope.species if name in symbols_needed((symbol(species), *entries))]
        stored = {part: symbol(name) for name, part in self._parts.items()}
        self._graphs = self._currents(species, [replace(row, stored) for row in tensor])
        names = (*self._parts, *self._species, *(f"links {axis}" for axis in self._axes))
        self._arrays = {name: np.zeros(self._padded.shape) for name in names}

    def _currents(self, species: str, tensor: list[list[Node]]) -> tuple[Node, ...]:
        """F_a = the mean over its links of H_a δ_a V, plus Σ_b D_ab s_b, with s_b that of (H_b/D_bb) δ_b V."""
        direct, slopes = [], []
        for axis, spacing in enumerate(self._solver.plan.lattice.spacings):
            openings = {way: symbol(_beside(f"links {axis}", axis, min(way, 0))) for way in (-1, 1)}
            current = slope = ZERO
            for way, opening in openings.items():
                ends = {name: (symbol(name), symbol(_beside(name, axis, way))) for name in self._species}
                moved = {name: symbol(_beside(name, axis, way)) for name in self._parts}
                own = tensor[axis][axis]
                here, there = (larger(mean_between(one, ends), 0) for one in (own, *substitute([own], moved)))
                rise = way / spacing * (ends[species][1] - ends[species][0]) * (opening / total(openings.values()))
                carried = (here if here is there else harmonic(here, there)) * rise
                # A closed link's far side holds 0, where D need not be finite.
                current += where(opening, carried, 0)
                slope += where(opening, rise if here is there else where(here, carried / here, 0), 0)
            direct.append(current)
            slopes.append(slope)
        return tuple(
            direct[a] + total(where(slopes[b], tensor[a][b] * slopes[b], 0) for b in self._axes if b != a)
            for a in self._axes
        )

    def add(self, tissue: Tissue) -> None:
        """Keep what depends on position alone."""
        part = tissue.part.grown(1)
        found = {name: tissue.cutout.values(graph) for name, graph in self._parts.items()}
        for name, values in (found | {f"links {axis}": tissue.links(axis) for axis in self._axes}).items():
            self._arrays[name][part.within(self._padded)] = values[part.within(tissue.cutout.region)]

    def _exchange(self, values: np.ndarray) -> None:
        """Fill the ghosts across faces. Those behind a wall lie beyond closed links."""
        solver, communicator = self._solver, self._solver.communicator
        for axis in self._axes:
            layers = np.moveaxis(values, axis, 0)
            ways = ([way * (own == axis) for own in self._axes] for way in (-1, 1))
            lower, upper = (solver.grid.neighbour(communicator.rank, way) for way in ways)
            if lower is None and upper is None:
                layers[0], layers[-1] = layers[-2], layers[1]
                continue
            for target, sent, source, ghost in ((lower, 1, upper, -1), (upper, -2, lower, 0)):
                outgoing = layers[sent, ...].copy()
                request = None if target is None else communicator.Isend(outgoing, target, _TAG)
                if source is not None:
                    communicator.Recv(incoming := np.empty_like(outgoing), source, _TAG)
                    layers[ghost] = incoming
                if request is not None:
                    request.Wait()

    def __call__(self, fields: Mapping[str, np.ndarray], time: float) -> np.ndarray:
        """Over the block, with axes (axis, …). Collective."""
        block, needed = self._solver.block, symbols_needed(self._graphs)
        for name in self._species:
            self._arrays[name][block.within(self._padded)] = fields[name]
            self._exchange(self._arrays[name])
        result = np.empty((len(self._axes), *block.shape))
        for slab in block.slabs(SLAB_CELLS):
            known: dict[str, np.ndarray] = {}
            cells = slab.within(self._padded)
            for axis, way in ((0, 0), *((axis, way) for axis in self._axes for way in (-1, 1))):
                moved = (*cells[:axis], slice(cells[axis].start + way, cells[axis].stop + way), *cells[axis + 1 :])
                names = {name: _beside(name, axis, way) for name in self._arrays}
                known |= {own: self._arrays[name][moved].ravel() for name, own in names.items() if own in needed}
            found = evaluate(self._graphs, {**self._solver.plan.system.scope.constants, "t": time, **known})
            for target, values in zip(result, found, strict=True):
                # Along an axis that does not conduct, the current is the one number 0.
                target[slab.within(block)] = np.broadcast_to(values, slab.cells).reshape(slab.shape)
        return result
