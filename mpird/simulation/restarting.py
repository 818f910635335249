"""Starting a trajectory afresh from the solution at a time, so that its values or its equations can change there."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mpird.model.lines import level_of, slope_of
from mpird.model.schedule import just_after
from mpird.model.switches import just_past
from mpird.stepping.adaptive import AdaptiveSolver
from mpird.stepping.fixed import FixedSolver, split_time
from mpird.stepping.pools.solver import PooledSolver
from mpird.stepping.solver import Solver
from mpird.stepping.state import Setter, Species


def _clock_at(solver: Solver, time: float) -> dict[str, Any]:
    """One that starts at a time that has been reached. Steps are counted on, as they key the random numbers."""
    clock, origin = solver.clock, max(time, solver.clock.origin)
    if isinstance(solver, PooledSolver):
        return solver.clock_at(origin)
    if solver.plan.seeks_steady:
        return {}
    if isinstance(solver, FixedSolver):
        whole, rest = split_time(origin, clock.origin, solver.plan.step)
        return {"origin": origin, "earlier_steps": clock.earlier_steps + whole + (rest > 0), "turns": clock.turns}
    # The sizes of earlier values are forgotten, or a faint pattern in the new ones would not be followed.
    kept = {"stages": clock.stages, "rejections": clock.rejections, "length": clock.length}
    return kept | {"origin": origin, "steps": clock.steps + (origin > solver.time)}


def _setter(solver: Solver) -> Setter:
    domains = solver.domains
    return Setter(solver.plan, solver.block, solver.communicator, domains.live, solver.maps.jumping, domains.places)


def _truths(solver: Solver, fields: Species, time: float) -> np.ndarray | None:
    """Where the stimuli's conditions already hold. At t = 5, `adaptive` has yet to act on `t > 5`."""
    is_pending = isinstance(solver, AdaptiveSolver) and just_after(solver.clock.origin) < time
    return _setter(solver).truths(fields, time if is_pending else just_past(time))


def _load(solver: Solver, fields: Species) -> None:
    busy, state = solver.domains.busy, solver.state
    for name, field in fields.items():
        if not np.may_share_memory(field, state[name]):
            state[name][busy] = field[busy]


def restart(old: Solver, new: Solver, fields: Species, time: float, changes: Mapping[str, np.ndarray]) -> Species:
    """Have `new`, which may be `old`, go on from the `fields` that `old` gave for a time. Collective.

    The `changes` act as a stimulus does: holds overrule them, maps note them, and they set off stimuli with `when`.
    Gives the solution after all that.
    """
    clock, before, maps = _clock_at(old, time), _truths(old, fields, time), old.maps.seen
    for name, value in old.pools.items():
        new.plan.system.scope.constants |= {level_of(name): float(changes.get(name, value)), slope_of(name): 0.0}
    changes = {name: values for name, values in changes.items() if name in fields}
    if new is not old:
        new.watch.note_range(list(old.watch.highest.values()), [-low for low in old.watch.lowest.values()])
        new.maps.clear()
        # The turns were for the old coefficients, but fewer of them would repeat earlier random numbers.
        if not new.plan.system.draws_at_each_step:
            clock.pop("turns", None)
    if isinstance(new, AdaptiveSolver):
        # It drops the step that it has computed ahead.
        new.resume(clock)
    # Only a map needs the values that are replaced.
    _load(new, {name: field for name, field in fields.items() if maps or name not in changes})
    new.maps.restore(maps)
    with new.maps.jumping(new.state, time):
        _load(new, changes)
    _setter(new).pass_moment(new.state, before, time)
    if new.balancer and new is not old:
        new.balancer.settle_static(new.state)
    highest = [float(changes[name].max()) if name in changes else 0.0 for name in fields]
    new.watch.note_range(highest, [0.0] * len(fields))
    new.resume(clock)
    new.maps.seen = new.maps.times
    return new.in_balance(new.state, time)


@contextlib.contextmanager
def taken_back(solver: FixedSolver) -> Iterator[None]:
    """The steps within it leave no trace on the trajectory."""
    fields, maps = {name: field.copy() for name, field in solver.state.items()}, solver.maps.copy()
    extras = {name: field.copy() for name, field in solver.extras.items()}
    clock, extremes = solver.clock, (dict(solver.watch.highest), dict(solver.watch.lowest))
    yield
    _load(solver, fields)
    for name, field in extras.items():
        solver.extras[name][...] = field
    solver.maps.restore(maps)
    solver.watch.highest, solver.watch.lowest = extremes
    solver.resume(vars(clock))
