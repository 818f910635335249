"""The error in time of a small problem, found by solving it again with half the step."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpird.auditing.poles import crossed_pole
from mpird.config.loading import load
from mpird.errors import InputError, RunError
from mpird.expressions.graph import symbols
from mpird.methods.advice import mend
from mpird.methods.plan import Plan, make_method, make_plan
from mpird.model.gates import gates_of
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver

GROSS = 0.05
# What an advised step should bring the error down to.
AIM = 0.01
_MOST_TIMES = 8
# After so many steps, rough data have become smooth.
_STEPS_TO_SMOOTH = 200
# A step costs about this many updates whatever the lattice, and a stimulus this many.
_STEP_WORK, _STIMULUS_WORK = 300, 2e6
_IMPLICIT_COST = 6
# Reading a file's value, and laying it on the lattice, costs at least so many updates.
_READING_WORK = 4


def work_of(plan: Plan, step: float | None = None) -> float:
    """About how many updates of one species in one cell a run takes, with its own step or another."""
    each = plan.lattice.whole.cells * len(plan.system.names) + _STEP_WORK
    each *= _IMPLICIT_COST if plan.config.scheme.kinetics == "implicit" else 1
    # Setting the cells up costs as much as some tens of steps.
    steps = plan.end / (step or plan.step) + 50
    return each * steps + _STIMULUS_WORK * sum(one.times.count(plan.end) for one in plan.system.stimuli)


def restepped(plan: Plan, step: float, more: dict[str, Any] | None = None) -> Plan:
    """The same problem with another step, in double precision unless `more` says otherwise."""
    changes = {"lattice.spacing": plan.lattice.spacing_key(), "lattice.process_grid": None, "scheme.gamma": None}
    changes |= {"time.step": step, "time.end": plan.end, "time.until": None, "maps": None}
    return make_plan(load(plan.config, {**changes, "scheme.precision": "double", **(more or {})}))


def how_far(error: float) -> str:
    return f"about {error:.0%}" if error < 0.5 else "far"


def scale_of(size: Any, highest: Any, lowest: Any, is_single: bool) -> Any:
    """What a species' error is divided by.

    That is its size now, but no less than a hundredth of its peak, so that a species which dies out draws no warning.
    It is also no more than the species has varied, so that a pattern on a large background counts. In single precision
    a smaller variation counts, as it may be lost altogether.
    """
    peak = np.maximum(highest, -lowest)
    return np.minimum(np.maximum(size, 0.01 * peak), np.maximum(highest - lowest, (1e-4 if is_single else 0.05) * peak))


@dataclass(frozen=True)
class _Difference:
    share: float
    species: str
    time: float


def _solutions(plan: Plan, times: Sequence[float]) -> np.ndarray:
    """Solve a plan on this process. The result has the axes (time, species, cell), and starts with t = 0."""
    with make_solver(plan, Alone()) as solver:
        solver.initialise()
        # A species that has fewer cells than another repeats them.
        shown = (
            np.ones(plan.lattice.shape) if own is None else own for own in map(solver.domains.shown, plan.system.names)
        )
        cells = [np.flatnonzero(own) for own in shown]
        cells = [np.resize(own, max(map(len, cells))) for own in cells]
        fields = (zip(solver.solve(time).values(), cells, strict=True) for time in (0.0, *times))
        return np.array([[field.flat[own] for field, own in pairs] for pairs in fields], float)


def _difference(
    plan: Plan, own: np.ndarray, finer: np.ndarray, times: Sequence[float], judged: Sequence[float]
) -> _Difference:
    """The largest difference of two solutions at the judged times, as a share of its species' scale."""
    highest, lowest = finer.max(axis=(0, 2)), finer.min(axis=(0, 2))
    scales = scale_of(np.abs(finer).max(axis=2), highest, lowest, plan.dtype == np.float32)
    errors = np.abs(own - finer).max(axis=2)
    if plan.config.scheme.kinetics == "rush-larsen":
        # As in the monitor. Each species' mean error is set against the furthest that it has moved, on the mean.
        errors = np.abs(own - finer).mean(axis=2) * ~np.isin(plan.system.names, gates_of(plan.system))
        scales = np.maximum(np.abs(finer - finer[0]).mean(axis=2).max(axis=0), 0.01 * scales)
    shares = np.divide(errors, scales, out=1.0 * (errors > 0), where=scales > 0)[1:] * np.isin(times, judged)[:, None]
    when, species = np.unravel_index(shares.argmax(), shares.shape)
    return _Difference(float(shares.max()), plan.system.names[species], times[when])


class Trial:
    """A comparison of a plan's step with a shorter one, on one process.

    `longest` is the longest step that is worth comparing with, as it sees every pulse. The advice is worded for the
    plan that the user wrote, which is `advised` if `plan` is a reduced one.
    """

    def __init__(
        self, plan: Plan, times: Sequence[float], longest: float, budget: float, advised: Plan | None = None
    ) -> None:
        wanted = sorted({time for time in times if 0 < time < plan.end} | {plan.end})
        self._judged = [wanted[n] for n in np.unique(np.linspace(0, len(wanted) - 1, _MOST_TIMES).astype(int))]
        # Early times are only looked at, for the size of a species that soon dies out.
        early = (plan.end / 8**n for n in range(1, 6) if plan.end / 8**n > plan.step / 64)
        self._times = sorted({*self._judged, *early})
        self._plan, self._budget, self._longest = plan, budget, longest
        self._advised = advised or plan
        self._order: int = getattr(make_method(plan), "time_order", 1)

    def _solved(self, step: float) -> np.ndarray:
        return _solutions(restepped(self._plan, step), self._times)

    def _error(self, own: np.ndarray, finer: np.ndarray, ratio: float) -> _Difference:
        """The error of the run with the longer step, by Richardson's rule: difference/(1 − ratio^−p) at order p."""
        found = _difference(self._plan, own, finer, self._times, self._judged)
        # Stiff kinetics lower any method's order, so no more than 2 is counted on.
        return _Difference(found.share / (1 - ratio ** -min(self._order, 2)), found.species, found.time)

    def _mending_step(self, step: float, error: float) -> float | None:
        """A step that has been tried and is good enough, if one can be found within the budget.

        An error goes as Δt^p, so each try multiplies the step by (aim/error)^(1/p), with a margin.
        """
        for _ in range(4):
            step = min(self._longest, step * min(0.5, (0.7 * AIM / min(error, 1)) ** (1 / self._order)))
            if work_of(self._plan, step / 3) > 10 * self._budget:
                break
            try:
                own = self._solved(step)
                error = 1.0 if self._crossed(own) else self._error(own, self._solved(step / 2), 2).share
            except RunError:
                error = 1.0
            if error <= AIM:
                return step
        return None

    def _from_diffusion(self, finer_step: float, time: float) -> float:
        """How much the runs with the two steps differ when they have no kinetics.

        That part is no error, since for diffusion the calibrated step is the more accurate of the two.
        """
        plan = self._plan
        others = (graphs for key, graphs in plan.system.ongoing.items() if not key.endswith((".reaction", ".rate")))
        if time > _STEPS_TO_SMOOTH * plan.step or any("t" in symbols(*graphs) for graphs in others):
            return 0.0
        still = {"reactions": None, "sources": None} | {f"species.{name}.reaction": 0 for name in plan.system.names}
        own, finer = (_solutions(restepped(plan, step, still), self._times) for step in (plan.step, finer_step))
        return self._error(own, finer, min(plan.step, plan.end) / finer_step).share

    def _crossed(self, solutions: np.ndarray) -> str | None:
        start, throughout = ((part.min(axis=(0, 2)), part.max(axis=(0, 2))) for part in (solutions[:1], solutions))
        return crossed_pole(self._plan, start, throughout)

    def warning(self) -> str | None:
        """Solve with the step and with a shorter one. Give a warning with its mend if they differ grossly."""
        plan = self._plan
        step = min(plan.step, plan.end)
        finer_step = min(step / 2, self._longest)
        try:
            own = _solutions(
                restepped(plan, plan.step, {"scheme.precision": plan.config.scheme.precision}), self._times
            )
        except RunError:
            # The run itself will say so, with the time and the place.
            return None
        if crossed := self._crossed(own):
            return f"{crossed} {mend(self._advised, self._mending_step(step, 1.0))}"
        try:
            error = self._error(own, self._solved(finer_step), step / finer_step)
        except RunError as failure:
            return f"Δt = {plan.step:.3g} hides a failure. With a shorter step, {failure}"
        if error.share <= GROSS or error.share - self._from_diffusion(finer_step, error.time) <= GROSS:
            return None
        size = f"{error.species} is {how_far(error.share)} off"
        if plan.dtype == np.float32 and self._error(self._solved(plan.step), self._solved(finer_step), 2).share < GROSS:
            return (
                f"{size} at t = {error.time:.6g}, as its steps are too small for single precision to add them up. "
                'Use scheme.precision = "double".'
            )
        advice = mend(self._advised, self._mending_step(step, error.share))
        return f"Δt = {plan.step:.3g} is too long for this model: {size} at t = {error.time:.6g}. {advice}"


def reduced(plan: Plan, budget: float) -> Plan | None:
    """The problem with the same step, on a lattice coarse enough and for a time short enough to fit a budget."""
    # However coarse the lattice is, this one process would read the files from end to end.
    if _READING_WORK * sum(math.prod(raster.shape) for raster in plan.system.scope.rasters.values()) > budget:
        return None
    steps, lattice = plan.end / plan.step + 50, plan.lattice
    cells = min(max(budget / work_of(plan) * lattice.whole.cells, 1024), budget / steps + 1024, 1 << 16)
    factor = max(1.0, (lattice.whole.cells / cells) ** (1 / lattice.dimension))
    shape = [max(1, math.floor(count / factor)) for count in plan.config.lattice.shape]
    spacing = lattice.spacing_key(max(shape) / max(plan.config.lattice.shape))
    # A file or a mask may not suit the coarser lattice.
    with contextlib.suppress(InputError):
        more = {"lattice.shape": shape, "lattice.spacing": spacing, "scheme.precision": plan.config.scheme.precision}
        coarse = restepped(plan, plan.step, more)
        return restepped(coarse, plan.step, more | {"time.end": plan.end * min(1.0, budget / work_of(coarse))})
    return None
