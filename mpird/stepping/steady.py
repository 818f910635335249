"""Deciding that a run is steady: that going on to its end would change nothing that matters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpird.methods.control import FAINTEST_RIPPLE
from mpird.methods.plan import Plan
from mpird.model.switches import Timeline, forcing, jumps, just_past, landmarks

# What is left to change, as a share of the tolerance.
_LEFT = 0.1
# Checks come about a fifth further in time each. A rate that falls by less in between is a drift.
_FALLING = 0.9


class Settling:
    """Judges by a record of plain data, which the clock carries from one check to the next."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._forcing = forcing((graph for own in plan.system.ongoing.values() for graph in own), plan.system)

    @staticmethod
    def begun(highest: Sequence[float], lowest: Sequence[float]) -> dict[str, Any]:
        return {"time": 0.0, "rates": [0.0] * len(highest), "highest": highest, "lowest": lowest, "passes": 0}

    def judged(
        self, record: Any, time: float, rates: Sequence[float], highest: Sequence[float], lowest: Sequence[float]
    ) -> tuple[dict[str, Any], bool]:
        """The new record, and whether the run is steady. `rates` are each species' fastest change, beyond rounding."""
        high, low, now = np.maximum(record["highest"], highest), np.minimum(record["lowest"], lowest), np.array(rates)
        peak = np.maximum(high, -low)
        scale = np.minimum(peak, np.maximum(high - low, FAINTEST_RIPPLE * peak))
        is_small = now * max(self._plan.end - time, time) <= _LEFT * self._plan.tolerance * scale
        passes = (record["passes"] + 1) * bool(np.all(is_small & (now <= _FALLING * np.array(record["rates"]))))
        lists = {"rates": now.tolist(), "highest": high.tolist(), "lowest": low.tolist()}
        return {"time": time, **lists, "passes": passes}, passes >= 2 and self._is_left_alone(time)

    def _is_left_alone(self, time: float) -> bool:
        """Whether no stimulus, switch or change in forcing lies ahead."""
        plan, parts = self._plan, self._forcing
        if plan.system.stimulus_within(time, plan.end):
            return False
        if not parts:
            return True
        deciders = [*jumps(parts), *landmarks(parts)]
        if Timeline(deciders, plan.system, plan.lattice, 32).first_switch(just_past(time), plan.end) <= plan.end:
            return False
        timeline = Timeline(parts, plan.system, plan.lattice, 32)
        past, ahead = timeline.values(np.linspace(0, time, 64)), timeline.values(np.geomspace(time, plan.end, 256))
        sizes = np.fmax.reduce(np.abs(past), axis=(1, 2))
        return bool(np.all(np.ptp(ahead, axis=1).max(axis=1) <= _LEFT * plan.tolerance * sizes))
