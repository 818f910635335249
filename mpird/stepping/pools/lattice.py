"""Taking the lattice through one stretch, from its start, as often as the coupling asks."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mpird.stepping.adaptive import AdaptiveSolver
from mpird.stepping.fixed import FixedSolver, split_time
from mpird.stepping.health import Watch
from mpird.stepping.maps import Maps
from mpird.stepping.pools.standing import Lines, Standing
from mpird.stepping.solver import Solver

Fields = dict[str, np.ndarray]


class Lattice:
    """Its methods are collective. The `solver` is an ordinary one, whose species include the tallies."""

    def __init__(self, solver: Solver) -> None:
        self.solver, method, self._busy = solver, solver.method, solver.domains.busy
        system, shape, dtype = solver.plan.system, solver.block.shape, solver.plan.dtype
        self.start = {one.name: np.zeros(shape, dtype) for one in system.species if not one.tallies}
        """The solution at the stretch's start, where all tallies are 0."""
        kept = np.zeros((method.map_fields.stop * bool(system.maps), *shape), dtype)
        self.maps = Maps(method, kept, self._busy)
        self.watch = Watch(method, solver.block, solver.communicator)
        """These two are as at the start too, so that a stretch which is taken back leaves no trace."""
        self.watch.highest, self.watch.lowest = dict.fromkeys(self.start, 0.0), dict.fromkeys(self.start, 0.0)
        self.runs = 0
        self.seen = self.maps.times
        """The maps that go with the last result."""
        self._course: tuple[Lines, float] | None = None
        self._reached, self._is_loaded = math.inf, False
        self._fields: Fields = {}

    def forget(self) -> None:
        """Call it after writing to `start`."""
        self._course, self._is_loaded = None, False

    def steps_at(self, standing: Standing, time: float) -> int:
        if isinstance(self.solver, FixedSolver):
            return standing.earlier_steps + split_time(time, standing.origin, self.solver.plan.step)[0]
        return (standing.lattice or {}).get("steps", 0)

    def _load(self, standing: Standing) -> None:
        solver, clock = self.solver, standing.lattice or {}
        if isinstance(solver, FixedSolver):
            clock = clock | {"origin": standing.time, "earlier_steps": self.steps_at(standing, standing.time)}
        else:
            # It drops any step that it has computed ahead.
            solver.resume(clock)
        for name, field in solver.state.items():
            if name not in self.start:
                field[self._busy] = 0
            elif not (self._is_loaded and np.may_share_memory(field, self._fields[name])):
                field[self._busy] = self.start[name][self._busy]
        solver.maps.restore(self.maps.times)
        solver.watch.highest |= self.watch.highest
        solver.watch.lowest |= self.watch.lowest
        solver.resume(clock)

    def run(self, standing: Standing, lines: Lines, time: float, stop: float) -> Fields:
        """The solution and the tallies at a time within the stretch that ends at `stop`, valid until the next call."""
        solver, course = self.solver, (lines, stop)
        lines.publish(solver.plan.system.scope.constants)
        if course == self._course and time == self._reached:
            return self._fields
        is_on_the_way, self._course = course == self._course and time > self._reached, None
        if not is_on_the_way:
            self._load(standing)
        if isinstance(solver, AdaptiveSolver):
            solver.stop = stop
        self.runs, self._is_loaded = self.runs + 1, False
        self._fields = solver.solve(time)
        self.seen = solver.maps.seen
        self._course, self._reached = course, time
        return self._fields

    def commit(self) -> dict[str, Any]:
        """Make the last result the start of the next stretch, and give the clock to go on with."""
        solver = self.solver
        for name, field in self.start.items():
            field[self._busy] = self._fields[name][self._busy]
        self.maps.restore(self.seen)
        self.note_range()
        self._course, self._is_loaded = None, True
        if isinstance(solver, FixedSolver):
            return {"turns": solver.clock.turns}
        assert isinstance(solver, AdaptiveSolver)
        clock = solver.latest
        return vars(replace(clock, elapsed=max(0.0, self._reached - clock.origin)))

    def note_range(self) -> None:
        watch = self.solver.watch
        self.watch.note_range(
            [watch.highest[name] for name in self.start], [-watch.lowest[name] for name in self.start]
        )

    def with_tallies(self, fields: Fields) -> Fields:
        nothing = np.broadcast_to(np.zeros((), self.solver.plan.dtype), self.solver.block.shape)
        return {name: fields.get(name, nothing) for name in self.solver.plan.system.names}
