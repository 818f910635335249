"""Giving a plan the time loop that its method needs."""

from mpird.kernels.tiling import Tiling
from mpird.methods.adaptive import Adaptive
from mpird.methods.fixed import FixedStep
from mpird.methods.plan import Plan, make_method
from mpird.methods.steady import Steady
from mpird.model.files import examine_files
from mpird.model.tallies import Tallies
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.world import Communicator
from mpird.stepping.adaptive import AdaptiveSolver
from mpird.stepping.fixed import FixedSolver
from mpird.stepping.pools.solver import PooledSolver, lattice_plan
from mpird.stepping.pools.steady import PooledSteadySolver
from mpird.stepping.solver import Solver
from mpird.stepping.solving.steady import SteadySolver
from mpird.stepping.subcycling import SubcyclingSolver
from mpird.stepping.work import grid_for


def make_solver(
    plan: Plan,
    communicator: Communicator,
    threads: int = 1,
    tiling: Tiling | None = None,
    grid: ProcessGrid | None = None,
) -> Solver:
    """Collective. `tiling` and `grid` replace the usual choices."""
    # The regions of a series or a fit may have added files since the plan was made.
    examine_files(plan.system, plan.lattice, communicator, plan.config.lattice.process_grid)
    if not (plan.system.pools or plan.system.felt):
        return _for_lattice(plan, communicator, threads, tiling, grid)
    tallies = Tallies(plan.system, plan.stored_dtype.itemsize == 4)
    inner = _for_lattice(lattice_plan(plan, tallies), communicator, threads, tiling, grid)
    return (PooledSteadySolver if plan.seeks_steady else PooledSolver)(plan, tallies, inner)


def _for_lattice(
    plan: Plan, communicator: Communicator, threads: int, tiling: Tiling | None, grid: ProcessGrid | None
) -> Solver:
    method = make_method(plan)
    grid = grid or grid_for(method, communicator.size, communicator)
    if isinstance(method, FixedStep):
        return (SubcyclingSolver if plan.checks_transport else FixedSolver)(method, grid, communicator, threads, tiling)
    if isinstance(method, Steady):
        return SteadySolver(method, grid, communicator, threads, tiling)
    assert isinstance(method, Adaptive)
    return AdaptiveSolver(method, grid, communicator, threads, tiling)
