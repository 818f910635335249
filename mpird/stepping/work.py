"""The process grid for a run, which gives each rank as much work, however much of the lattice is empty."""

from dataclasses import replace

import numpy as np

from mpird.lattice.geometry import Block, Lattice
from mpird.lattice.ghosts import cells_behind
from mpird.methods.method import Method
from mpird.methods.plan import Plan
from mpird.model.sampling import sample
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


def _work(plan: Plan, communicator: Communicator) -> np.ndarray | None:
    """A coarse map of the cost of a cell. Each rank looks at its own share of the lattice, and all get the whole."""
    lattice = plan.lattice
    if plan.system.inside is None:
        return None
    shape = tuple(min(count, _COARSE_SIDES[lattice.dimension]) for count in lattice.shape)
    factors = np.divide(lattice.shape, shape)
    coarse = replace(lattice, shape=shape, unequal=tuple((factors * lattice.spacings).tolist()))
    share = _coarsened(even_share(lattice, communicator, plan.config.lattice.process_grid), lattice, coarse)
    inside = np.zeros(shape, np.float32)
    with together(communicator):
        for slab, (values,) in sample([plan.system.inside], plan.system, coarse, share):
            inside[slab.slices] = values != 0
    ghosted = (cells_behind(np.arange(-1, n + 1), n, wraps) for n, wraps in zip(shape, lattice.periodic, strict=True))
    around = largest_of(communicator, inside)[np.ix_(*ghosted)] != 0
    is_deep = np.all([np.roll(around, way, axis) for axis in range(around.ndim) for way in (-1, 1)], axis=0)
    work = _EMPTY_COST + around * (1 + ~is_deep * _WALL_LAYERS / factors.max())
    return work[(slice(1, -1),) * around.ndim]


def grid_for(method: Method, ranks: int, communicator: Communicator | None = None) -> ProcessGrid:
    """Collective. The grid does not depend on the communicator, which need not have so many ranks."""
    plan = method.plan
    work = _work(plan, communicator or Alone()) if ranks > 1 else None
    return choose_grid(plan.lattice, method.space.halo, ranks, plan.config.lattice.process_grid, work)
