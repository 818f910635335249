"""The process grid for a run, which gives each rank as much work, however much of the lattice is empty."""

from dataclasses import replace

import numpy as np

from mpird.methods.method import Method
from mpird.methods.plan import Plan
from mpird.model.sampling import sample_around
from mpird.parallel.grid import ProcessGrid, choose_grid

_COARSE_SIDES = {1: 1 << 14, 2: 512, 3: 64}
# What a wall adds to the work, in layers of plain cells, and what an empty cell costs.
_WALL_LAYERS, _EMPTY_COST = 12, 1e-3


def _work(plan: Plan) -> np.ndarray | None:
    """A coarse map of the cost of a cell. Every rank works it out, with no message."""
    lattice = plan.lattice
    if plan.system.inside is None:
        return None
    shape = tuple(min(count, _COARSE_SIDES[lattice.dimension]) for count in lattice.shape)
    factors = np.divide(lattice.shape, shape)
    coarse = replace(lattice, shape=shape, unequal=tuple((factors * lattice.spacings).tolist()))
    around = sample_around(plan.system.inside, plan.system, coarse, coarse.whole.grown(1)) != 0
    is_deep = np.all([np.roll(around, way, axis) for axis in range(around.ndim) for way in (-1, 1)], axis=0)
    work = _EMPTY_COST + around * (1 + ~is_deep * _WALL_LAYERS / factors.max())
    return work[(slice(1, -1),) * around.ndim]


def grid_for(method: Method, ranks: int) -> ProcessGrid:
    plan = method.plan
    work = _work(plan) if ranks > 1 else None
    return choose_grid(plan.lattice, method.space.halo, ranks, plan.config.lattice.process_grid, work)
