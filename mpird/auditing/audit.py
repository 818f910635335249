"""Setting up the watch on a run's fixed step."""

import functools
from collections.abc import Callable, Sequence

from mpird.auditing.forecast import coarse_trial, forecast, with_mend
from mpird.auditing.monitor import Monitor
from mpird.auditing.trial import Fault
from mpird.parallel.agreement import on_root
from mpird.stepping.fixed import FixedSolver
from mpird.stepping.solver import Solver


def _monitor(solver: FixedSolver, times: Sequence[float], budget: float, warn: Callable[[str], None]) -> Monitor:
    """Its trials are made by one rank, and only once."""
    plan, communicator = solver.plan, solver.communicator

    def report(fault: Fault) -> None:
        warn(on_root(communicator, lambda: with_mend(fault, plan, times, budget)))

    @functools.cache
    def confirm() -> bool:
        if warning := on_root(communicator, lambda: coarse_trial(plan, times, budget)):
            warn(warning)
        return bool(warning)

    return Monitor(solver, report, confirm)


def watch_step(solver: Solver, times: Sequence[float], budget: float, warn: Callable[[str], None]) -> None:
    """Warn, now or during the run and at most once, if the step makes the result grossly wrong. Collective."""
    if isinstance(solver.inner, FixedSolver):
        is_monitored = solver.inner is solver
        found = on_root(solver.communicator, lambda: forecast(solver.plan, times, budget, is_monitored=is_monitored))
        if found.warning:
            warn(found.warning)
        elif not found.is_final and isinstance(solver, FixedSolver):
            solver.observer = _monitor(solver, times, budget, warn)
