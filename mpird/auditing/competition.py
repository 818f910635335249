"""Noticing reactions that compete for a species faster than Rush-Larsen's step can follow.

A group's step is linear in its members. Far from equilibrium, that shares a scarce species out wrongly among fast
reactions, and the products stay wrong. Half the step is just as wrong, so only another method can show it.
"""

import itertools

import numpy as np

from mpird.auditing.trial import RUN_BUDGET, Fault, as_adaptive, how_far, reduced, restepped, solutions, work_of
from mpird.errors import MpirdError
from mpird.expressions.derivative import jacobian
from mpird.expressions.graph import symbols
from mpird.methods.plan import Plan
from mpird.model.gates import roles_of

# By so many steps after a jump, fast reactions have come to rest. They may then differ by this share of their peak.
_SETTLED, _ALLOWED = 30, 0.1
# A group is far from equilibrium if one step changes a member by this share of its peak.
_SUDDEN = 0.2
_MOST_STAGES = 5000


def _nonlinear_members(plan: Plan) -> list[str]:
    """The members of each group whose rates are not linear in them."""
    system = plan.system
    found: list[str] = []
    for group in roles_of(system, plan.step).groups:
        slopes = jacobian([system.named(name).reaction for name in group.members], group.members)
        found += group.members * (not symbols(*itertools.chain(*slopes)).isdisjoint(group.members))
    return found


def _shares(differences: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of each species' peak. Both are means, since a front between two partners moves a little with any method."""
    peaks = np.abs(values).mean(axis=2).max(axis=0)
    # Beside the largest species, a thousandth is as good as used up.
    return np.abs(differences).mean(axis=2) / np.maximum(peaks, 1e-3 * peaks.max() or 1)


def _compared(plan: Plan, members: list[str]) -> Fault | None:
    jumps = [jump for jump in (0.0, plan.system.next_stimulus(0.0)) if jump < plan.end]
    early = restepped(plan, plan.step, {"time.end": min(plan.end, jumps[-1] + _SETTLED * plan.step)})
    if not (small := early if work_of(early) <= RUN_BUDGET else reduced(early, RUN_BUDGET)):
        return None
    marks = np.minimum(np.add.outer(jumps, plan.step * np.array([0, 1, _SETTLED])), small.end)
    times, rows = sorted({0.0, *marks.ravel().tolist()}), [plan.system.names.index(name) for name in members]
    at_jump, next_step, settled = np.searchsorted(times, marks).T
    own = solutions(small, times[1:])[:, rows]
    if not _shares(own[next_step] - own[at_jump], own).max() > _SUDDEN:
        return None
    right = solutions(as_adaptive(small), times[1:], most_work=_MOST_STAGES)[:, rows]
    shares = _shares(own[settled] - right[settled], right)
    when, worst = np.unravel_index(shares.argmax(), shares.shape)
    text = (
        f"reactions compete too fast for Rush-Larsen kinetics: {members[worst]} is {how_far(shares.max())} off at "
        f't = {times[settled[when]]:.6g}. Use scheme.kinetics = "implicit".'
    )
    return Fault(text) if shares.max() > _ALLOWED else None


def competition_fault(plan: Plan) -> Fault | None:
    """Compare with `adaptive` soon after the start and the first stimulus, if either is far from equilibrium."""
    if plan.config.scheme.kinetics != "rush-larsen" or plan.system.draws_at_each_step:
        return None
    try:
        return _compared(plan, members) if (members := _nonlinear_members(plan)) else None
    except MpirdError:
        return None
