"""`steady` with pools. The solution is followed in stretches that grow, until a very long one changes nothing.

That keeps whatever the pools and the lattice conserve between them, and ends where the start leads to.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mpird.errors import RunError
from mpird.space.numbers import LAG
from mpird.stepping.adaptive import AdaptiveSolver
from mpird.stepping.pools.coupling import REMNANT
from mpird.stepping.pools.lattice import Fields
from mpird.stepping.pools.solver import PooledSolver
from mpird.stepping.solver import MOST_WORK_AT_ONCE
from mpird.stepping.solving.search import ADAPTIVE

# A long stretch is this many times the slowest time that the equations show. The solution is steady once such a one
# changes it by less than this share of scheme.tolerance.
_LONG, _STILL = 1e2, 1e-3
_STRETCHES_OF_A_LENGTH = 8
_MOST_STRETCHES, _USUAL_TOLERANCE, _ENDLESS = 10_000, 1e-4, 1e7


class PooledSteadySolver(PooledSolver):
    """Its time is always 0. `approach` brings it to the steady state, whatever time it is asked for."""

    @property
    def time(self) -> float:
        return 0.0

    def step_facts(self) -> dict[str, Any]:
        return self.inner.step_facts() | {"dt": None, "steady": self.clock.is_done, "stable": None}

    def clock_at(self, time: float) -> dict[str, Any]:
        return {}

    def look(self, time: float) -> Fields:
        return super().look(0.0)

    def _slowest(self, pace: float) -> float:
        """The time that transport takes to cross the lattice, or else that of the fastest reaction."""
        if any(one.moves for one in self.plan.system.stepped):
            return 6 * max(self.plan.lattice.shape) ** 2 * self.method.space.constants[LAG]
        return 1 / (max([pace, *(self.clock.lattice or {}).get("stiffness", ())]) or 1.0)

    def approach(self, time: float, most_work: int = MOST_WORK_AT_ONCE, most_steps: float = math.inf) -> bool:
        if self.clock.is_done:
            return True
        is_late = self.clock.length > self._slowest(0.0)
        self._coupling.share = 0.1 * _STILL if is_late else math.inf
        assert isinstance(self.inner, AdaptiveSolver)
        self.inner.prefer_implicit_steps(is_late and any(one.transport.drifts for one in self.plan.system.species))
        stretch, before = self._pacer.next_stretch(self.clock)[0], self.clock.time
        changes = np.array(self._changes(stretch))
        self._commit(stretch, False)
        self._count_work()
        clock, long, lattice = self.clock, _LONG * self._slowest(stretch.pace), self.clock.lattice or {}
        if clock.time - before >= long:
            count = len(self.state)
            peaks = [
                *np.abs([lattice["highest"], lattice["lowest"]]).max(axis=0)[:count],
                *clock.peaks[: len(clock.pools)],
            ]
            sizes = np.maximum(np.abs(self._extremes()).max(axis=0), REMNANT * np.array(peaks))
            limits = _STILL * self.plan.tolerance * sizes
            # Longer stretches only magnify rounding, unless something still drifts.
            is_near = bool((changes <= limits / _STILL).all()) and clock.stretches % _STRETCHES_OF_A_LENGTH
            is_near = is_near and not stretch.is_drifting
            length = min(clock.length, 1.01 * (clock.time - before)) if is_near else clock.length
            self.clock = replace(
                clock, length=length, is_done=bool((changes <= limits).all()) and not stretch.is_drifting
            )
        # The same way takes ten times the stretches at a hundredth of the tolerance.
        most = _MOST_STRETCHES * max(1.0, math.sqrt(_USUAL_TOLERANCE / self.plan.tolerance))
        if not self.clock.is_done and (clock.stretches >= most or clock.time > _ENDLESS * long):
            raise RunError(
                f"scheme.method: no steady state was found in {clock.stretches} steps, as the solution keeps moving. "
                f"It may oscillate, travel, grow without end, or be far too slow. Watch it with {ADAPTIVE}."
            )
        return self.clock.is_done
