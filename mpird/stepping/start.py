"""Giving a plan the time loop that its method needs."""

from mpird.kernels.tiling import Tiling
from mpird.methods.adaptive import Adaptive
from mpird.methods.fixed import FixedStep
from mpird.methods.plan import Plan, make_method
from mpird.parallel.world import Communicator
from mpird.stepping.adaptive import AdaptiveSolver
from mpird.stepping.fixed import FixedSolver
from mpird.stepping.solver import Solver


def make_solver(plan: Plan, communicator: Communicator, threads: int = 1, tiling: Tiling | None = None) -> Solver:
    """Collective."""
    method = make_method(plan)
    if isinstance(method, FixedStep):
        return FixedSolver(method, communicator, threads, tiling)
    assert isinstance(method, Adaptive)
    return AdaptiveSolver(method, communicator, threads, tiling)
