"""Telling whether a run with a fixed step failed by its step or by its model, by solving it again with `adaptive`."""

from collections.abc import Sequence

from mpird.auditing.mending import advised_step
from mpird.auditing.trial import RUN_BUDGET, as_adaptive, reduced, restepped, solutions, work_of
from mpird.errors import MpirdError, NotFiniteError, RootError, SymptomError
from mpird.methods.advice import mend, use_adaptive
from mpird.methods.plan import Plan
from mpird.parallel.agreement import on_root
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver
from mpird.stepping.health import risks_of
from mpird.stepping.solver import Solver

# About half of these stages follow a true blow-up to its end.
_MOST_STAGES = 25_000
# A model that is itself at fault fails with any step, though not at the very same time.
_LATER = 1.5


def _fails(plan: Plan, time: float) -> bool:
    try:
        solutions(plan, sorted({min(time, plan.end), plan.end}))
    except NotFiniteError:
        return True
    return False


def _adaptive_survives(plan: Plan) -> bool | None:
    """None if that would take too long to find out."""
    with make_solver(as_adaptive(plan), Alone()) as solver:
        solver.initialise()
        try:
            if not solver.approach(plan.end, _MOST_STAGES):
                return None
            solver.look(plan.end)
        except NotFiniteError:
            return False
    return True


def _is_by_step(plan: Plan, time: float) -> bool | None:
    """Whether the step is to blame for a failure at this time, or None if no trial can tell."""
    end = max(time, min(_LATER * time, plan.end))
    try:
        until = restepped(plan, plan.step, {"time.end": end})
        small = until if work_of(until) <= RUN_BUDGET else reduced(until, 4 * RUN_BUDGET)
        return _adaptive_survives(small) if small and not plan.system.noise_keys and _fails(small, time) else None
    except MpirdError:
        return None


def _message(failure: SymptomError, plan: Plan, times: Sequence[float]) -> str:
    is_by_step, is_root = _is_by_step(plan, failure.time), isinstance(failure, RootError)
    # Implicit kinetics have shortened their own sub-steps, and say so.
    if is_by_step is False and not is_root and plan.config.scheme.kinetics != "implicit":
        return (
            f"{failure.symptom} Shorter steps fail too, so check the rates. Likely cause: a solution that truly blows "
            f"up.{risks_of(plan.system.named(failure.species), plan.system)}"
        )
    if not is_by_step:
        doubt = f" Or Δt = {plan.step:.3g} is too long. {use_adaptive(plan)}, or a smaller time.step."
        return f"{failure}{doubt * (is_root and is_by_step is None)}"
    advice = mend(plan, advised_step(plan, times, min(plan.step, failure.time) / 2, is_sure=False))
    if plan.config.scheme.method != "lawson" and plan.config.scheme.kinetics != "implicit":
        advice = f'{advice.removesuffix(".")}, or scheme.kinetics = "implicit".'
    return f"{failure.symptom} The cause is the step: Δt = {plan.step:.3g} is too long for this model. {advice}"


def explained(failure: MpirdError, solver: Solver, times: Sequence[float] = ()) -> MpirdError:
    """The failure that every rank has just raised, with its true cause and a step that mends it. Collective."""
    if not (isinstance(failure, SymptomError) and solver.plan.is_calibrated):
        return failure
    return NotFiniteError(on_root(solver.communicator, lambda: _message(failure, solver.plan, times)))
