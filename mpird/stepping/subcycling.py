"""The time loop of a fixed step, for transport that may outgrow it: a D that changes, or a flow.

Every stage measures how fast a cell can be emptied. A batch in which that was too fast for its step is taken back. From
the very step where it first happens, the fluxes are taken in twice as many turns. So no bit depends on the batches.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mpird.errors import RunError
from mpird.lattice.layout import Fields
from mpird.methods.advice import use_adaptive
from mpird.methods.method import Leg
from mpird.parallel.agreement import largest_of
from mpird.space.numbers import LENGTH, NEXT, START
from mpird.stepping.fixed import FixedSolver, split_time
from mpird.stepping.solver import MOST_WORK_AT_ONCE

_MOST_TURNS = 4096


class SubcyclingSolver(FixedSolver):
    _batch = MOST_WORK_AT_ONCE
    """Lowered by a batch that is taken back, so that the step at fault is soon found."""

    def step_facts(self) -> dict[str, Any]:
        return super().step_facts() | {"turns": self.clock.turns}

    def usual_leg(self) -> Leg:
        leg = self.method.divided(self._whole_steps[1], self.clock.turns)
        return replace(leg, stages=self.method.local_balances.beside(leg.stages))

    def _try(self, leg: Leg, turns: int, buffers: tuple[Fields, Fields], count: int) -> tuple[Fields, Fields] | None:
        """The buffers after some steps, with the result first, or None if transport was too fast for them."""
        leg = self.method.divided(leg, turns)
        assert leg.order is not None
        each, levels = len(leg.order), count * len(leg.order)
        numbers = {name: np.resize(value, levels + 1) for name, value in leg.numbers.items() if np.ndim(value)}
        times = self.clock.origin + (self.clock.steps + np.arange(levels + 1) // each) * self._stride
        local = self.method.local_balances
        stages = local.order(np.resize(np.arange(len(leg.stages)), (levels, 1)), len(leg.stages))
        leg = Leg(local.beside(leg.stages), leg.numbers | numbers | {START: times, NEXT: times + self._stride})
        failures: list[tuple[float, Fields]] = []

        def on_failure(done: int, fields: Fields) -> None:
            failures.append((self.time + -(-done // each) * self._stride, fields))

        buffers = self.stepper.march(leg, stages, buffers, self.step * each, levels, False, on_failure)
        emptying, *diffusions = largest_of(self.communicator, self.stepper.engine.peaks().astype(float))
        if emptying * leg.numbers[LENGTH] > 1 + 1e-6 and (turns < _MOST_TURNS or count > 1):
            return None
        for failure in failures:
            self.watch.note_failure(*failure)
        if emptying < np.inf and diffusions:
            self.watch.refuse_ill_posed(diffusions[0], diffusions[1], self.time + count * self._stride)
        if np.inf > emptying * leg.numbers[LENGTH] > 1 + 1e-6:
            raise RunError(
                f"{self.plan.system.transport_keys[0]}: by t = {self.time:.6g}, transport has become over {turns} "
                f"times too fast for Δt = {self.plan.step:.3g}. {use_adaptive(self.plan)}, or a smaller time.step."
            )
        self.watch.note_extremes(self.stepper.engine.extremes())
        return buffers

    def _take_steps(self, count: int) -> None:
        leg, saved = self._whole_steps[self.clock.steps > 0], self._buffer(2)
        self._copy(self._buffers[0], saved)
        maps = self.maps.copy()
        while True:
            count = max(1, min(count, self._batch, MOST_WORK_AT_ONCE // self.clock.turns))
            if buffers := self._try(leg, self.clock.turns, (self._buffers[0], self._buffers[1]), count):
                break
            self._copy(saved, self._buffers[0])
            self.maps.restore(maps)
            self._batch, self.clock = count // 2, replace(self.clock, turns=self.clock.turns * (1 + (count == 1)))
        self._buffers[:2], self._batch = buffers, min(2 * max(self._batch, 1), MOST_WORK_AT_ONCE)
        self._count(leg, count, buffers[1])

    def _fields_at(self, time: float) -> Fields:
        """A part step takes as many turns as it needs, and the trajectory is not told."""
        legs = self.method.part_step(self.clock.steps, split_time(time, self.clock.origin, self._stride)[1])
        turns, buffers, maps = self.clock.turns, None, self.maps.copy()
        while legs and not buffers:
            buffers = self._buffer(2), self._buffers[1]
            self._copy(self._buffers[0], buffers[0])
            self.maps.restore(maps)
            for leg in legs:
                buffers = buffers and self._try(leg, turns, buffers, 1)
            turns *= 2
        if not buffers:
            return self._buffers[0]
        self.watch.agree(self._species(buffers[0]), time, self.work)
        return buffers[0]
