"""Looking at a model's coefficients in every cell at the start: how large they get, and whether they are allowed."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpird.errors import InputError
from mpird.expressions.graph import ZERO, Node, substitute, where
from mpird.expressions.linear import Factors
from mpird.lattice.geometry import Lattice
from mpird.model.compartments import both
from mpird.model.sampling import place, sample
from mpird.model.species import Species
from mpird.model.surfaces import Surface
from mpird.model.system import System
from mpird.model.transport import Matrix, entries_of, negative_diffusion, trace_of
from mpird.parallel.agreement import largest_of, on_root, together
from mpird.parallel.nodes import memory_present
from mpird.parallel.shares import even_share
from mpird.parallel.world import Communicator
from mpird.space import step_limit
from mpird.space.shapes.cutout import SIDES_IN_A_DOMAIN, Cutout
from mpird.space.shapes.knowing import known_to_be_inside
from mpird.space.shapes.sheets import on_sheet, sheet_of

# Says what is wrong, given a key, a value and its place.
Complaint = Callable[[str, float, str], str]
_SLACK = 0.02


def _least_direction(matrix: Matrix) -> Node:
    """Negative, beyond rounding, if a tensor is so in any direction."""
    slack = 1e-9 * Node("abs", trace_of(matrix)) + 1e-300
    rows = [[entry + slack if a == b else entry for b, entry in enumerate(row)] for a, row in enumerate(matrix)]
    return functools.reduce(functools.partial(Node, "minimum"), Factors(rows).pivots)


def _bad_capacity(key: str, value: float, spot: str) -> str:
    return (
        f"{key}: is not above 0{spot}. A capacity that varies must be positive wherever its species lives. Leave such "
        "places out with a `domain` or a mask, or give them a small capacity."
    )


def _mixed_signs(key: str, value: float, spot: str) -> str:
    return (
        f"{key}: is not finite, or has both signs in different directions{spot}. A tensor that varies must have one "
        "sign at each place: xy² must not exceed xx·yy."
    )


@dataclass(frozen=True)
class Scan:
    """Every method is collective, as the ranks share the cells."""

    system: System
    lattice: Lattice
    communicator: Communicator
    process_grid: list[int] | None

    def largest(
        self,
        graphs: Sequence[Node],
        key: str,
        inside: Node | None,
        least: Node = ZERO,
        complaint: Complaint = negative_diffusion,
    ) -> list[float]:
        """Over the cells inside. `least` must be finite there, and not negative."""
        share, largest = even_share(self.lattice, self.communicator, self.process_grid), np.zeros(len(graphs))
        graphs = substitute([least, *graphs], step_limit.at_start(self.system))
        graphs = [graph if inside is None else where(inside, graph, 0) for graph in graphs]
        with together(self.communicator):
            # Said before the search, which would take hours.
            if 8 * share.cells > memory_present():
                raise InputError(
                    f"lattice.shape: has more cells than this machine's memory holds, and Δt needs {key} in all of "
                    "them. Use more nodes, or check a coarser lattice."
                )
            for slab, (values, *others) in sample(graphs, self.system, self.lattice, share):
                if len(wrong := np.argwhere(~(np.isfinite(values) & (values >= 0)))):
                    raise InputError(
                        complaint(key, values[tuple(wrong[0])], f" at {place(self.lattice, slab, wrong[0])}")
                    )
                largest = np.maximum(largest, [np.nan_to_num(one, nan=0, posinf=0).max() for one in others])
        return largest_of(self.communicator, largest).tolist()

    def diffusion(self, species: Species, size: Node) -> float:
        """The largest of a measure of a D, which must nowhere be negative."""
        transport, key = species.transport, f"species.{species.name}.diffusion"
        if species.surface:
            return self._largest_on(species.surface, known_to_be_inside(size, species, self.system), key)
        least = transport.along(0) if transport.is_isotropic else _least_direction(transport.matrix)
        return self.largest([size], key, self.system.inside_of(species.name), least)[0]

    def _largest_on(self, surface: Surface, graph: Node, key: str) -> float:
        """Its points are only near the surface, so a D that just touches 0 may be a little below that in them."""
        share, largest, least, spot = even_share(self.lattice, self.communicator, self.process_grid), 0.0, 0.0, ""
        for part in share.boxes(SIDES_IN_A_DOMAIN[self.lattice.dimension]) if share.cells else ():
            cutout = Cutout(part, self.system, self.lattice, 1)
            values = sheet_of(cutout, surface).dense(on_sheet(cutout, surface, graph))[part.within(cutout.region)]
            values = np.where(np.isfinite(values), values, -np.inf)
            largest = max(largest, float(values.max()))
            if values.min() < least:
                least, spot = float(values.min()), place(self.lattice, part, np.argwhere(values == values.min())[0])
        (largest,) = largest_of(self.communicator, np.array([largest])).tolist()
        with together(self.communicator):
            if least < -_SLACK * largest:
                raise InputError(negative_diffusion(key, least, f" near {spot}"))
        return largest

    def capacities(self) -> dict[str, float]:
        """The largest of each that varies."""
        found = {}
        for name, capacity in ((one.name, one.transport.capacity) for one in self.system.species):
            if not self.system.scope.is_constant(capacity):
                check = self.system.inside_of(name), where(capacity > 0, capacity, -1), _bad_capacity
                (found[name],) = self.largest([capacity], f"species.{name}.capacity", *check)
        return found

    def refuse_ill_posed(self) -> None:
        system = self.system
        for species in system.species:
            for other, cross in species.transport.conducted.items():
                if not all(map(system.scope.is_constant, entries_of(cross.matrix))):
                    sign = where(trace_of(cross.matrix) < 0, -1, 1)
                    least = _least_direction(tuple(tuple(sign * entry for entry in row) for row in cross.matrix))
                    inside = both(system.inside_of(species.name), system.inside_of(other))
                    self.largest([], f"species.{species.name}.cross_diffusion.{other}", inside, least, _mixed_signs)
        # This comes from rows all over the lattice, which one rank samples for all.
        if any(species.transport.cross for species in system.species):
            on_root(self.communicator, lambda: step_limit.refuse_ill_posed(system, self.lattice))
