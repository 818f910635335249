"""A surface's species at its points that are nearest to some positions, with the same bits on any process grid."""

import numpy as np

from mpird.model.surfaces import Surface
from mpird.parallel.agreement import together
from mpird.stepping.probes import gather
from mpird.stepping.solver import Solver
from mpird.stepping.surfaces.cells import cells_near, joined
from mpird.stepping.surfaces.fits import REACH, Fit, cells_of


class SurfaceProbes:
    """Positions have a column for each axis in array order. Making it is collective, and so is calling it."""

    def __init__(self, solver: Solver, surface: Surface, positions: np.ndarray) -> None:
        system, lattice, communicator = solver.plan.system, solver.plan.lattice, solver.communicator
        with together(communicator):
            own = cells_near(cells_of(positions, lattice), REACH, solver.block, surface, system, lattice).shown
        cells = joined(communicator.allgather(own), lattice)[0]
        self._indices, self._fit = cells.indices, Fit(cells, positions, lattice, degree=2)

    def __call__(self, field: np.ndarray, solver: Solver) -> np.ndarray:
        return self._fit(gather(field, self._indices, solver.block, solver.communicator))
