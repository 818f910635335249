"""The error in time of a small problem, found by solving it again with half the step."""

import contextlib
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mpird.auditing.poles import crossed_pole
from mpird.auditing.scales import least_scales, scale_of
from mpird.config.loading import load
from mpird.errors import InputError, RunError
from mpird.expressions.graph import symbols
from mpird.methods.plan import Plan, make_method, make_plan
from mpird.model.gates import gates_of
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver
from mpird.stepping.fixed import FixedSolver, Observer

# In the units of `work_of`. A run may spend about a twentieth of a second on a trial, and `check` a second.
RUN_BUDGET, CHECK_BUDGET = 2e7, 4e8
GROSS, _ROUGH = 0.05, 2e-3
# The same for the values of a pattern, wherever they lie.
_GROSS_IN_KIND = 0.1
_MOST_TIMES, _MOST_DOSES = 8, 3
# After so many steps, rough data have become smooth.
_STEPS_TO_SMOOTH = 200
# A step costs about this many updates whatever the lattice, and a stimulus this many.
_STEP_WORK, _STIMULUS_WORK = 300, 2e6
_IMPLICIT_COST = 6
# What pools add to a step, if they are coupled every few dozen steps.
_COUPLING_WORK = 2e4
# Reading a file's value, and laying it on the lattice, costs at least so many updates.
_READING_WORK = 4


def work_of(plan: Plan, step: float | None = None) -> float:
    """About how many updates of one species in one cell a run takes, with its own step or another."""
    each = (
        plan.lattice.whole.cells * len(plan.system.names) + _STEP_WORK + _COUPLING_WORK * bool(plan.system.scope.lines)
    )
    each *= _IMPLICIT_COST if plan.config.scheme.kinetics == "implicit" else 1
    # Setting the cells up costs as much as some tens of steps.
    steps = plan.end / (step or plan.step) + 50
    return each * steps + _STIMULUS_WORK * sum(one.times.count(plan.end) for one in plan.system.stimuli)


def restepped(plan: Plan, step: float, more: dict[str, Any] | None = None) -> Plan:
    """The same problem with another step, in double precision unless `more` says otherwise."""
    changes = {"lattice.spacing": plan.lattice.spacing_key(), "lattice.process_grid": None, "scheme.gamma": None}
    changes |= {"time.step": step, "time.end": plan.end, "time.until": None, "maps": None}
    return make_plan(load(plan.config, {**changes, "scheme.precision": "double", **(more or {})}))


def as_adaptive(plan: Plan) -> Plan:
    """The same problem for `adaptive`, at a tolerance that is only fit to show gross errors."""
    changes = {"scheme.method": "adaptive", "scheme.kinetics": None, "time.step": None, "scheme.tolerance": _ROUGH}
    return make_plan(load(plan.config, changes))


def how_far(error: float) -> str:
    return f"about {error:.0%}" if error < 0.5 else "far"


class Fault(NamedTuple):
    """What is wrong with a step."""

    text: str
    estimate: float | None = None
    """Of a step that would mend it. Without one, the text has its own mend."""
    is_sure: bool = True
    """Whether that estimate can be advised untried."""


# Makes an observer for a solver, given what it should call with a fault.
Watcher = Callable[[FixedSolver, Callable[[Fault], None]], Observer]


@dataclass(frozen=True)
class _Difference:
    share: float
    species: str
    time: float


def solutions(
    plan: Plan, times: Sequence[float], watch: Callable[[FixedSolver], Observer] | None = None, most_work: int = 0
) -> np.ndarray:
    """Solve a plan on this process. The result has the axes (time, species, cell), and starts with t = 0.

    With `most_work`, it raises if the way from one time to the next takes more stages than that.
    """

    def at(time: float) -> Iterable[np.ndarray]:
        if most_work and not solver.approach(time, most_work):
            raise RunError("the trial takes too long")
        return solver.solve(time).values()

    with make_solver(plan, Alone()) as solver:
        solver.initialise()
        if watch and isinstance(solver, FixedSolver):
            solver.observer = watch(solver)
        # A species that has fewer cells than another repeats them.
        shown = (
            np.ones(plan.lattice.shape) if own is None else own for own in map(solver.domains.shown, plan.system.names)
        )
        cells = [np.flatnonzero(own) for own in shown]
        cells = [np.resize(own, max(map(len, cells))) for own in cells]
        fields = (zip(at(time), cells, strict=True) for time in (0.0, *times))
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
    # Where the finer run has none of a species, any of it is wholly wrong.
    scales = np.maximum(np.where(scales > 0, scales, errors), least_scales(plan.system))
    shares = (errors / scales)[1:] * np.isin(times, judged)[:, None]
    when, species = np.unravel_index(shares.argmax(), shares.shape)
    return _Difference(float(shares.max()), plan.system.names[species], times[when])


class Trial:
    """A comparison of a plan's step with a shorter one, on one process.

    `longest` is the longest step that is worth comparing with, as it sees every pulse.
    """

    def __init__(self, plan: Plan, times: Sequence[float], longest: float) -> None:
        wanted = sorted({time for time in times if 0 < time < plan.end} | {plan.end})
        self._judged = [wanted[n] for n in np.unique(np.linspace(0, len(wanted) - 1, _MOST_TIMES).astype(int))]
        # Early times are only looked at, for the size of a species that soon dies out.
        early = (plan.end / 8**n for n in range(1, 6) if plan.end / 8**n > plan.step / 64)
        # So are the first few stimuli, for one that dies out after each.
        doses = [0.0]
        while len(doses) <= _MOST_DOSES and doses[-1] < plan.end:
            doses.append(plan.system.next_stimulus(doses[-1]))
        self._times = sorted({*self._judged, *early, *(time for time in doses if 0 < time < plan.end)})
        self._plan, self._step = plan, min(plan.step, plan.end)
        self._finer_step = min(self._step / 2, longest)
        self._order: int = getattr(make_method(plan), "time_order", 1)

    def _solved(self, step: float) -> np.ndarray:
        return solutions(restepped(self._plan, step), self._times)

    def _error(self, own: np.ndarray, finer: np.ndarray, ratio: float) -> _Difference:
        """The error of the run with the longer step, by Richardson's rule: difference/(1 − ratio^−p) at order p."""
        found = _difference(self._plan, own, finer, self._times, self._judged)
        # Stiff kinetics lower any method's order, so no more than 2 is counted on.
        return _Difference(found.share / (1 - ratio ** -min(self._order, 2)), found.species, found.time)

    def _from_diffusion(self, time: float) -> float:
        """How much the runs with the two steps differ when they have no kinetics.

        That part is no error, since for diffusion the calibrated step is the more accurate of the two.
        """
        plan, finer_step = self._plan, self._finer_step
        others = (graphs for key, graphs in plan.system.ongoing.items() if not key.endswith((".reaction", ".rate")))
        if time > _STEPS_TO_SMOOTH * plan.step or any("t" in symbols(*graphs) for graphs in others):
            return 0.0
        still = {"reactions": None, "sources": None} | {f"species.{name}.reaction": 0 for name in plan.system.names}
        own, finer = (solutions(restepped(plan, step, still), self._times) for step in (plan.step, finer_step))
        return self._error(own, finer, self._step / finer_step).share

    def _crossed(self, found: np.ndarray) -> str | None:
        start, throughout = ((part.min(axis=(0, 2)), part.max(axis=(0, 2))) for part in (found[:1], found))
        return crossed_pole(self._plan, start, throughout)

    def _compared(self, own: np.ndarray, finer: np.ndarray, allowed: float) -> _Difference:
        """The error of the run with the plan's step. Diffusion's part is taken off if that makes it `allowed`."""
        error = self._error(own, finer, self._step / self._finer_step)
        if error.share > allowed and error.share - self._from_diffusion(error.time) <= allowed:
            return _Difference(allowed / 2, error.species, error.time)
        return error

    def _watched(self, plan: Plan, watcher: Watcher | None) -> tuple[np.ndarray, bool]:
        """The solutions, and whether the watcher objected."""
        faults: list[Fault] = []
        return solutions(plan, self._times, watcher and (lambda solver: watcher(solver, faults.append))), bool(faults)

    def share_off(self, allowed: float, watcher: Watcher | None) -> float:
        """The error with the plan's step. It is infinite if a run fails, and not `allowed` if the watcher objects."""
        try:
            own, objects = self._watched(self._plan, watcher)
            if self._crossed(own):
                return math.inf
            return max(self._compared(own, self._solved(self._finer_step), allowed).share, 1.5 * allowed * objects)
        except RunError:
            return math.inf

    def fault(self, watcher: Watcher | None = None) -> Fault | None:
        """Solve with the step and with a shorter one, and say if they differ grossly.

        In a long run on a coarse copy, any small change moves a spot or a front by a cell, which says nothing of the
        true lattice. So with a `watcher`, either it must object too, or the values must still differ once sorted.
        """
        plan, step, finer_step = self._plan, self._step, self._finer_step
        try:
            own, objects = self._watched(
                restepped(plan, plan.step, {"scheme.precision": plan.config.scheme.precision}), watcher
            )
        except RunError:
            # The run itself will say so, with the time and the place.
            return None
        if crossed := self._crossed(own):
            return Fault(crossed, step / 4, is_sure=False)
        try:
            finer = self._solved(finer_step)
            error = self._compared(own, finer, GROSS)
        except RunError as failure:
            return Fault(f"Δt = {plan.step:.3g} hides a failure. With a shorter step, {failure}")
        if error.share <= GROSS:
            return None
        if watcher and not objects and self._error(np.sort(own), np.sort(finer), 2).share <= _GROSS_IN_KIND:
            return None
        size = f"{error.species} is {how_far(error.share)} off at t = {error.time:.6g}"
        if plan.dtype == np.float32 and self._error(self._solved(plan.step), finer, 2).share < GROSS:
            return Fault(
                f"{size}, as its steps are too small for single precision to add them up. "
                'Use scheme.precision = "double".'
            )
        estimate = step * (GROSS / 3 / min(error.share, 1)) ** (1 / min(self._order, 2))
        return Fault(f"Δt = {plan.step:.3g} is too long for this model: {size}.", estimate, error.share < 0.5)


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
