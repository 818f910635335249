"""Setting up the watch on a run's fixed step."""

from collections.abc import Callable, Sequence

from mpird.auditing.forecast import RUN_BUDGET, coarse_trial, forecast
from mpird.auditing.monitor import Monitor
from mpird.parallel.agreement import on_root
from mpird.stepping.fixed import FixedSolver
from mpird.stepping.solver import Solver


def watch_step(solver: Solver, times: Sequence[float], budget: float, warn: Callable[[str], None]) -> None:
    """Warn, now or during the run and at most once, if the step makes the result grossly wrong. Collective."""
    if isinstance(solver, FixedSolver):
        found = on_root(solver.communicator, lambda: forecast(solver.plan, times, budget, is_monitored=True))
        if found.warning:
            warn(found.warning)
        elif not found.is_final:
            solver.observer = Monitor(
                solver, warn, lambda: on_root(solver.communicator, lambda: coarse_trial(solver.plan, times, RUN_BUDGET))
            )
