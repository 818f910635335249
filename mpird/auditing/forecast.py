"""What can be said about a fixed step before a run. It takes one process, and little time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mpird.auditing.competition import competition_fault
from mpird.auditing.mending import advised_step
from mpird.auditing.monitor import Monitor
from mpird.auditing.pulses import ADVISED_STEPS, FEWEST_STEPS, REFERENCE_STEPS, Pulse, shortest_pulse
from mpird.auditing.trial import RUN_BUDGET, Fault, Trial, reduced, work_of
from mpird.methods.advice import mend
from mpird.methods.plan import Plan

# In a shorter run, a monitor looks too seldom to be relied on.
_FEWEST_MONITORED = 256


@dataclass(frozen=True)
class Forecast:
    warning: str | None = None
    is_final: bool = True
    """Whether all is known, so that the run needs no `Monitor`."""


def _can_err(plan: Plan) -> bool:
    """Whether the fixed step can be too long for this problem.

    It cannot for diffusion alone in doubles: there the error in time is what cancels the error in space.
    """
    system = plan.system
    has_input = (
        system.reacts
        or system.walls
        or system.holds
        or system.triggered
        or system.balances.coupled
        or system.balances.local
    )
    return plan.is_calibrated and bool(has_input or plan.dtype.itemsize == 4)


def with_mend(fault: Fault, plan: Plan, times: Sequence[float], budget: float, leeway: float = 1.0) -> str:
    """The warning for a fault, in a run that has this budget for a trial."""
    if fault.estimate is None:
        return fault.text
    step = advised_step(
        plan, times, fault.estimate, is_sure=fault.is_sure, budget=min(budget, RUN_BUDGET), leeway=leeway
    )
    return f"{fault.text} {mend(plan, step)}"


def _pulse_fault(plan: Plan, pulse: Pulse) -> Fault:
    return Fault(
        f"Δt = {plan.step:.3g} is too long for {pulse.key}, which changes within {pulse.length:.3g} from "
        f"t = {pulse.start:.6g} and is seen only once a step.",
        pulse.length / ADVISED_STEPS,
    )


def coarse_trial(
    plan: Plan, times: Sequence[float], budget: float, is_long: bool = False, leeway: float = 1.0
) -> str | None:
    """The warning, if any, from trying the same step on a lattice that is coarse enough to fit the budget.

    If the run `is_long`, a pattern that has only moved is forgiven, unless a monitor would warn of it.
    """
    if plan.system.draws_at_each_step or not (small := reduced(plan, max(budget, RUN_BUDGET))):
        return None
    is_coarser = small.lattice != plan.lattice
    if not (fault := Trial(small, times, math.inf).fault(Monitor if is_long and is_coarser else None)):
        return None
    return "on a coarser lattice, " * is_coarser + with_mend(fault, plan, times, budget, leeway)


def forecast(plan: Plan, times: Sequence[float], budget: float, is_monitored: bool, leeway: float = 1.0) -> Forecast:
    """Judge a fixed step before the run. `times` are those at which the solution matters, besides the end.

    A problem that fits the budget is solved whole, twice. A larger one is only checked for pulses that fall between its
    steps, and is tried on a coarser lattice unless a monitor will watch it. `leeway` scales the error that an advised
    step may have.
    """
    if not _can_err(plan):
        return Forecast()
    if not plan.end:
        return Forecast(is_final=False)
    if fault := competition_fault(plan):
        return Forecast(fault.text)
    pulse = shortest_pulse(plan)
    longest = pulse.length / REFERENCE_STEPS
    if not plan.system.draws_at_each_step and work_of(plan, min(plan.step, 2 * longest)) <= budget:
        fault = Trial(plan, times, longest).fault()
        return Forecast(with_mend(fault, plan, times, budget, leeway) if fault else None)
    # Implicit kinetics find a jump within their step, as long as the step's two ends differ.
    is_found = plan.config.scheme.kinetics == "implicit" and pulse.key.endswith((".reaction", ".rate"))
    if pulse.length < (1.5 if is_found else FEWEST_STEPS) * min(plan.step, plan.end):
        return Forecast(with_mend(_pulse_fault(plan, pulse), plan, times, budget, leeway))
    is_long = plan.end >= _FEWEST_MONITORED * plan.step
    warning = None if is_long and is_monitored else coarse_trial(plan, times, budget, is_long, leeway)
    return Forecast(warning, is_final=bool(warning))
