"""The process grid for a run, which gives each rank as much work, however much of the lattice is empty."""

from dataclasses import replace

import numpy as np

from mpird.expressions.graph import ONE, Node, total
from mpird.lattice.geometry import Block, Lattice
from mpird.lattice.ghosts import cells_behind
from mpird.methods.method import Method
from mpird.methods.plan import Plan
from mpird.model.sampling import sample
from mpird.model.system import System
from mpird.parallel.agreement import largest_of, together
from mpird.parallel.grid import ProcessGrid, choose_grid
from mpird.parallel.shares import even_share
from mpird.parallel.world import Alone, Communicator

_COARSE_SIDES = {1: 1 << 14, 2: 512, 3: 64}
# What a wall adds to the work, in layers of plain cells, and what an empty cell costs.
_WALL_LAYERS, _EMPTY_COST = 12, 1e-3


def _coarsened(block: Block, lattice: Lattice, coarse: Lattice) -> Block:
    """The coarse cells whose centres lie in a block."""
    ends = [
        [(2 * end * few + many - 1) // (2 * many) for end in (part.start, part.stop)]
        for part, many, few in zip(block.slices, lattice.shape, coarse.shape, strict=True)
    ]
    return Block(tuple(first for first, _ in ends), tuple(stop - first for first, stop in ends))


def _in_volumes(system: System) -> Node:
    """Not 0 where any species of a volume lives."""
    if not system.surfaces:
        return system.inside or ONE
    return total(system.inside_of(name) or ONE for name in system.names if name not in system.surfaces)


def _is_surrounded(cells: np.ndarray) -> np.ndarray:
    return np.all([np.roll(cells, way, axis) for axis in range(cells.ndim) for way in (-1, 1)], axis=0)


def _work(plan: Plan, communicator: Communicator) -> np.ndarray | None:
    """A coarse map of the cost of a cell. Each rank looks at its own share of the lattice, and all get the whole."""
    lattice, system = plan.lattice, plan.system
    if system.inside is None and not system.surfaces:
        return None
    shape = tuple(min(count, _COARSE_SIDES[lattice.dimension]) for count in lattice.shape)
    factors = np.divide(lattice.shape, shape)
    coarse = replace(lattice, shape=shape, unequal=tuple((factors * lattice.spacings).tolist()))
    share = _coarsened(even_share(lattice, communicator, plan.config.lattice.process_grid), lattice, coarse)
    ghosted = [cells_behind(np.arange(-1, n + 1), n, wraps) for n, wraps in zip(shape, lattice.periodic, strict=True)]

    def holds(graph: Node) -> np.ndarray:
        inside = np.zeros(shape, np.float32)
        with together(communicator):
            for slab, (values,) in sample([graph], system, coarse, share):
                inside[slab.slices] = values != 0
        return largest_of(communicator, inside)[np.ix_(*ghosted)] != 0

    around = holds(_in_volumes(system))
    is_edge = around & ~_is_surrounded(around)
    for surface in dict.fromkeys(system.surfaces.values()):
        if surface.side:
            axis = lattice.axes.index(surface.side[0])
            layer = np.arange(-1, shape[axis] + 1) == surface.side[1] * (shape[axis] - 1)
            is_on = layer.reshape(-1, *[1] * (len(shape) - 1 - axis))
        else:
            is_on = (enclosed := holds(surface.shape or ONE)) & ~_is_surrounded(enclosed)
        # A surface that only touches its domain counts too.
        is_edge |= is_on & (True if surface.within is None else ~_is_surrounded(~holds(surface.within)))
    work = _EMPTY_COST + (around + is_edge * _WALL_LAYERS / factors.max())
    return work[(slice(1, -1),) * around.ndim]


def grid_for(method: Method, ranks: int, communicator: Communicator | None = None) -> ProcessGrid:
    """Collective. The grid does not depend on the communicator, which need not have so many ranks."""
    plan = method.plan
    work = _work(plan, communicator or Alone()) if ranks > 1 else None
    return choose_grid(plan.lattice, method.space.halo, ranks, plan.config.lattice.process_grid, work)
