"""The same problem on a finer lattice, and the finer solution brought back to the coarse cells."""

from fractions import Fraction

import numpy as np

from mpird.config.loading import load
from mpird.config.schema import Config
from mpird.methods.plan import Plan
from mpird.parallel.grid import ProcessGrid
from mpird.stepping.probes import lagrange
from mpird.stepping.solver import Solver


def refined(plan: Plan, factor: Fraction | int) -> Config:
    """With the same γ, so Δt shrinks as Δx². In double precision, so that a comparison shows rounding too."""
    config = plan.config
    changes: dict[str, object] = {
        "lattice.shape": [int(count * factor) for count in config.lattice.shape],
        "lattice.spacing": plan.lattice.spacing / float(factor),
        "time.end": plan.end,
        "scheme.precision": "double",
    }
    is_spaced = config.lattice.spacing is not None or config.lattice.size is not None
    if config.time.step is not None:
        changes["time.step"] = plan.step / float(factor) ** 2 if is_spaced else None
    return load(config, changes)


def restrict(fine: Solver, name: str, field: np.ndarray, coarse: ProcessGrid) -> np.ndarray:
    """A fine field at the centres of this rank's coarse block, by Lagrange interpolation. Collective.

    Interpolation is linear in the values, so each rank works out what its own cells add, and sends that.
    Where a cell outside the mask would be needed, the result is NaN.
    """
    lattice, block, communicator = fine.plan.lattice, fine.block, fine.communicator
    share = field if fine.inside is None else np.where(fine.inside, field, np.nan)
    boundary = fine.plan.system.species[fine.plan.system.names.index(name)].boundary
    points, reached = 4 if fine.inside is not None else max(6, fine.plan.order + 4), []
    for axis in range(lattice.dimension):
        is_mirrored = all(boundary[lattice.axes[axis], side].kind == "zero-flux" for side in (0, 1))
        cells, weights = lagrange(lattice, axis, coarse.lattice.centres(axis), points, is_mirrored and points > 6)
        cells = cells - block.start[axis]
        owned = (cells >= 0) & (cells < block.shape[axis])
        targets = np.flatnonzero(owned.any(axis=1))
        source = np.moveaxis(share, axis, -1)
        summed = np.zeros((*source.shape[:-1], len(targets)))
        for own, cell, weight in zip(owned[targets].T, cells[targets].T, weights[targets].T, strict=True):
            summed[..., own] += weight[own] * source[..., cell[own]]
        share = np.moveaxis(summed, -1, axis)
        reached.append(targets)
    parcels = []
    for other in map(coarse.block, range(communicator.size)):
        picks = [(cells >= part.start) & (cells < part.stop) for cells, part in zip(reached, other.slices, strict=True)]
        places = [cells[pick] - first for cells, pick, first in zip(reached, picks, other.start, strict=True)]
        parcels.append((places, share[np.ix_(*picks)]) if all(map(len, places)) else None)
    result = np.zeros(coarse.block(communicator.rank).shape)
    for places, values in filter(None, communicator.alltoall(parcels)):
        result[np.ix_(*places)] += values
    return result
