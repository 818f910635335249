"""When a fixed step solves the balances that it depends on. Between two solves, they go on along a straight line.

Each solve shows how far off that line was, which corrects its slope and sets the next interval. All is decided from
maxima at numbered steps, so no bit depends on the ranks, the batches or a restart.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mpird.errors import RunError
from mpird.methods.advice import use_adaptive
from mpird.model import switches
from mpird.parallel.agreement import largest_of

if TYPE_CHECKING:
    from mpird.stepping.fixed import FixedSolver

# The error of the line goes as the square of the interval, so with a bound on that it falls as fast as Δt².
_LONGEST_INTERVAL = 16
# As shares of scheme.tolerance: how far the line may be off, and a solve that is made at every step.
_ALLOWED, _ACCURACY = 10, 1e-2
# An action potential is so steep that an error at its front is only a shift in time, far below the step's own.
_ALLOWED_AT_FRONTS = 300
# A solve that lags need only take away most of the line's error. Below a third, what is left does not grow.
_REDUCTION = 0.1
# A line that is off by this share of the range, so many steps in a row, is swinging.
_WILD, _MOST_WILD = 0.25, 20


@dataclass(frozen=True)
class Pace:
    solved: int = -1
    """The clock's steps at the last solve, or −1 if there has been none since its origin."""
    interval: int = 1
    wild: int = 0
    """How many solves in a row have found the line far off."""


class Pacer:
    """Every method is collective."""

    def __init__(self, solver: "FixedSolver") -> None:
        self._solver, plan, system = solver, solver.plan, solver.plan.system
        self._names, kept = system.balances.coupled, solver.stepper.engine.kept.cells
        self.slopes = {
            f"{name} slope": kept[n] for name, n in zip(self._names, solver.method.slope_fields, strict=True)
        }
        """A restart needs these."""
        is_cardiac = plan.config.scheme.kinetics == "rush-larsen"
        self._allowed = (_ALLOWED_AT_FRONTS if is_cardiac else _ALLOWED) * plan.tolerance
        keys = tuple(f"species.{name}." for name in self._names)
        own = (
            graph
            for key, graphs in system.ongoing.items()
            for graph in graphs
            if key.startswith((*keys, "lattice", "holds", "membranes"))
        )
        parts = switches.forcing(own, system)
        marks = [*switches.jumps(parts), *switches.landmarks(parts)]
        self._marks = switches.Timeline(marks, system, plan.lattice, 32, solver.communicator)

    def steps_to_solve(self, record: dict[str, Any] | None, steps: int) -> int:
        pace = Pace(**record or {})
        return max(0, pace.solved + pace.interval - steps)

    def solve(self, record: dict[str, Any] | None, steps: int) -> dict[str, Any]:
        """Bring the trajectory's state into balance, and give the new record."""
        solver, pace, plan = self._solver, Pace(**record or {}), self._solver.plan
        busy, state, is_first = solver.domains.busy, solver.state, pace.solved < 0
        time = solver.time - plan.step * solver.method.transport_lag * (steps > 0)
        may_lag = plan.system.balances.may_lag
        assert solver.balancer
        reduction = _REDUCTION * (may_lag and not is_first)
        try:
            found = solver.balancer.solved(self._names, state, time, _ACCURACY * plan.tolerance, reduction)
        except RunError as failure:
            if is_first:
                raise
            raise RunError(f"{failure} Or Δt is too long. {use_adaptive(plan)}, or a smaller time.step.") from None
        ends = []
        for (name, values), slope in zip(found.items(), self.slopes.values(), strict=True):
            values, miss = values[busy], values[busy] - state[name][busy]
            ends.append([np.abs(miss).max(initial=0), values.max(initial=-math.inf), -values.min(initial=math.inf)])
            slope[busy] = 0 if is_first else slope[busy] + miss * (1 / (pace.interval * plan.step))
            state[name][busy] = values
        misses, highest, deepest = largest_of(solver.communicator, np.array(ends)).T
        # A range that is lost in the rounding is none.
        least = 1e4 * np.finfo(plan.dtype).eps * np.maximum(highest, deepest) + 1e-290
        error = 0.0 if is_first else float((misses / np.maximum(highest + deepest, least)).max())
        wild = (pace.wild + 1) * (error > _WILD and not plan.system.noise_keys)
        if wild > _MOST_WILD:
            raise RunError(
                f"species.{self._names[0]}.capacity: by t = {time:.6g}, its balance swings from step to step, as it "
                f"pulls on the other species too hard for Δt = {plan.step:.3g}. {use_adaptive(plan)}, or a smaller "
                "time.step."
            )
        interval = self._next_interval(pace.interval, error, time) if may_lag and not is_first else 1
        return vars(Pace(steps, interval, wild))

    def _next_interval(self, last: int, error: float, time: float) -> int:
        """No line is drawn across a switch or a pulse in the balances' own terms."""
        step = self._solver.plan.step
        interval = min(
            2 * last, _LONGEST_INTERVAL, math.floor(last * math.sqrt(self._allowed / (error + 1e-300)) + 0.3)
        )
        mark = self._marks.first_switch(switches.just_past(time), time + interval * step)
        return max(1, min(interval, math.ceil((mark - time) / step - 1e-9) if mark < math.inf else interval))
