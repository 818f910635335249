"""Checking a fixed step again once a script has changed values or parameters, which no trial of the config foresaw."""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from mpird.auditing.forecast import forecast
from mpird.auditing.monitor import Monitor
from mpird.auditing.scales import least_scales
from mpird.auditing.stiffness import stiffness_warning
from mpird.auditing.trial import GROSS, Fault, how_far
from mpird.errors import RunError
from mpird.expressions.derivative import derivatives
from mpird.methods.advice import mend
from mpird.methods.plan import Plan
from mpird.model.sampling import sample
from mpird.parallel.agreement import largest_of, on_root
from mpird.simulation.parameters import constants_of
from mpird.simulation.restarting import taken_back
from mpird.stepping.fixed import FixedSolver
from mpird.stepping.solver import Solver

# A check costs as much as hundreds of steps. It comes after these changes, and then after every so many.
_FIRST_CHANGES, _CHANGES_BETWEEN = (1, 8, 64), 512
# It also comes at once for values that lie beyond those checked before, by this share of their range, and for a
# parameter that has moved by this share.
_MARGIN, _PARAMETER_MARGIN = 0.25, 0.02
# A monitor has judged after so many steps.
_STEPS_TO_JUDGE = 4
# The error that an advised step should have, as a share of a species' size.
_AIM = 0.005
# A species that decays below this share of its size counts as gone, and what is left of it brings no warning.
_GONE = 0.01
# A run this long is left to a monitor, with no trial from its start.
_LONG_RUN = 1000


class _LateMonitor(Monitor):
    """One that begins in mid-run, and takes over what an earlier one has added up."""

    def __init__(self, solver: FixedSolver, report: Callable[[Fault], None], earlier: Monitor | None) -> None:
        super().__init__(solver, report)
        self._seen_at = solver.time
        if earlier:
            self._shift, self._fastest, self._seen_at = earlier._shift, earlier._fastest, earlier._seen_at

    def _judge(self) -> Fault | None:
        # The last look may have been ahead of the trajectory.
        self._seen_at = min(self._seen_at, self._solver.time)
        return super()._judge()


def _quick_start(solver: FixedSolver, steps: float) -> Fault | None:
    """A fault if a species relaxes too fast to be right after so many steps. Collective.

    A monitor forgives what is soon forgotten, but a script may look at once. A step in which u changes by c, and for
    which z = Δt ∂f/∂u, errs by about C |z|^p c. That adds up over the steps, and meanwhile decays. So may the
    species, and the error is a share of what is then left of it.
    """
    plan, method, system = solver.plan, solver.method, solver.plan.system
    if plan.config.scheme.kinetics != "explicit":
        return None
    length, steps, count = plan.step * method.stride * min(1, steps), max(1, steps), len(system.names)
    graphs = [graph for one in system.species for graph in (one.reaction, *derivatives([one.reaction], one.name))]
    found, state = np.zeros((3, count)), solver.state
    for slab, values in sample(system.only_inside(graphs), system, plan.lattice, solver.block, state, solver.time):
        with np.errstate(all="ignore"):
            for n, field in enumerate(state.values()):
                change, z = (length * np.nan_to_num(one, posinf=0, neginf=0) for one in values[2 * n : 2 * n + 2])
                decay, own = np.maximum(-z, 0), field[slab.within(solver.block)]
                errors = decay**method.time_order * np.abs(change) * steps * np.exp(-decay * (steps - 1))
                last = own + change * np.where(decay > 0, -np.expm1(-decay * steps) / decay, 1)
                size = np.maximum(abs(own), abs(own + change)).max()
                found[:, n] = np.fmax(found[:, n], [errors.max(), size, abs(last).max()])
    errors, sizes, left = largest_of(solver.communicator, found)
    errors, left = method.error_constant * errors, np.minimum(left, sizes)
    left = np.maximum(left, np.maximum(least_scales(system), 1e-300))
    is_gross = errors > GROSS * np.maximum(left, _GONE * sizes)
    if not is_gross.any():
        return None
    shares = is_gross * errors / np.maximum(left, _GONE**2 * sizes)
    worst = float(shares.max())
    return Fault(
        f"Δt = {plan.step:.3g} is too long for this model: when this `advance` ends, "
        f"{system.names[shares.argmax()]} is likely to be {how_far(worst)} off.",
        length / method.stride * (_AIM / worst) ** (1 / method.time_order),
    )


class Recheck:
    """Its methods are collective. It warns at most once."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self.changes = 0
        self._warn, self._has_warned = warn, False
        self._is_fresh = self._is_due = self._can_err = False
        self._time = 0.0
        self._ranges: dict[str, np.ndarray] = {}
        self._plan: Plan | None = None
        """The last that was checked."""
        self._monitor: Monitor | None = None

    def note(self, solver: Solver, time: float, names: list[str]) -> None:
        """Call it after each change, with the species that were set."""
        self.changes, self._is_fresh, self._time = self.changes + 1, True, time
        if self._has_warned or not isinstance(solver, FixedSolver):
            return
        self._is_due |= self.changes in _FIRST_CHANGES or self.changes % _CHANGES_BETWEEN == 0
        for name in names:
            values = solver.state[name][solver.domains.busy]
            own = [values.max(initial=-np.inf), -values.min(initial=np.inf)]
            ends, known = largest_of(solver.communicator, np.array(own, float)), self._ranges.get(name)
            if known is None or (ends > known + _MARGIN * known.sum()).any():
                self._is_due, self._ranges[name] = True, ends if known is None else np.maximum(ends, known)

    def prepare(self, solver: Solver, time: float) -> None:
        """Call it before advancing to a time."""
        if not (self.changes and isinstance(solver, FixedSolver) and time > solver.time):
            return
        steps = (time - solver.time) / (solver.plan.step * solver.method.stride)
        # A monitor needs several steps in a row, and would begin its costly look anew after each change.
        is_broken_up = self._is_fresh and steps < 2 * _STEPS_TO_JUDGE
        if solver.plan is not self._plan:
            self._is_due |= not (is_broken_up and self._is_near(solver.plan))
        if self._is_due and not self._has_warned:
            self._check(solver, steps)
        solver.observer = None if self._has_warned or is_broken_up else self._monitor
        self._is_fresh = self._is_due = False

    def _is_near(self, plan: Plan) -> bool:
        if not self._plan:
            return False
        pairs = zip(constants_of(plan).values(), constants_of(self._plan).values(), strict=True)
        return all(math.isclose(*pair, rel_tol=_PARAMETER_MARGIN) for pair in pairs)

    def _say(self, warning: str | None) -> None:
        if warning and not self._has_warned:
            self._has_warned = True
            self._warn(f"after the change at t = {self._time:.6g}, {warning}")

    def _check(self, solver: FixedSolver, steps: float) -> None:
        plan, communicator = solver.plan, solver.communicator
        if plan is not self._plan:
            long = dataclasses.replace(plan, end=max(plan.end, solver.time + _LONG_RUN * plan.step))
            found = on_root(communicator, lambda: forecast(long, (), 0, is_monitored=True))
            self._plan, self._can_err = plan, not found.is_final
            self._say(found.warning)
        earlier, self._monitor = self._monitor, None
        if not self._can_err:
            return
        fields = solver.state | solver.domains.surface_fields()
        stiff = stiffness_warning(solver.method, solver.block, fields, communicator)
        self._say(stiff and stiff.replace(" at the start", ""))
        if self._has_warned:
            return

        def report(fault: Fault) -> None:
            self._say(fault.text if fault.estimate is None else f"{fault.text} {mend(plan, fault.estimate)}")

        if fault := _quick_start(solver, steps):
            report(fault)
        self._monitor = solver.observer = _LateMonitor(solver, report, earlier)
        ahead = solver.time + _STEPS_TO_JUDGE * plan.step * solver.method.stride
        # The script may prevent a failure by its next change. If not, the true steps will meet it.
        with taken_back(solver), contextlib.suppress(RunError):
            while not solver.approach(ahead):
                pass
