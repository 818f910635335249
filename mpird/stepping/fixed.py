"""The time loop of the methods with a fixed step."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from mpird.kernels.tiling import Tiling
from mpird.lattice.layout import Fields
from mpird.methods.fixed import FixedStep
from mpird.methods.method import Leg
from mpird.model.sampling import SLAB_CELLS
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.world import Communicator
from mpird.space.numbers import NEXT, START
from mpird.stepping.solver import MOST_WORK_AT_ONCE, Solver
from mpird.stepping.solving.pacing import Pacer
from mpird.stepping.steady import Settling
from mpird.stepping.totals import extremes

# More steps than ever pass between two checks for finite values.
_LONGEST_UNSEEN = 128
_FIRST_BATCH = 256
# A change in one step that rounding alone can cause, as a share of the value.
_ROUNDING = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Clock:
    """Whole steps start afresh at each stimulus."""

    origin: float = 0.0
    """The time of the last stimulus."""
    earlier_steps: int = 0
    """Steps of Δt before `origin`."""
    steps: int = 0
    """Whole steps of the method since `origin`."""
    settling: dict[str, Any] | None = None
    turns: int = 1
    """In how many turns each step takes its fluxes."""
    pace: dict[str, Any] | None = None
    """Of the solves for species in balance."""


class Observer(Protocol):
    """Looks at the trajectory now and then, and changes nothing. Every rank's must ask for the same steps."""

    def steps_to_skip(self) -> int:
        """The whole steps that may be taken before it looks again: at least one."""

    def observe(self, now: dict[str, np.ndarray], before: dict[str, np.ndarray]) -> None:
        """Called after every batch of steps, with the state and what it was one stage earlier."""


def split_time(time: float, origin: float, step: float) -> tuple[int, float]:
    """The whole steps that fit, and the time left over. What is left by rounding alone is none."""
    # A stimulus that rounding puts just after a time counts as past.
    time = max(time, origin)
    nearest = round((time - origin) / step)
    if abs(origin + nearest * step - time) <= 1e-14 * time:
        return nearest, 0.0
    whole = math.floor((time - origin) / step)
    return whole, min(step, max(0.0, time - origin - whole * step))


def _steps_to_steady_check(steps: int) -> int:
    """The steps that are checked are 4, 5, 6 and 7 times each power of two, however the run is cut into batches."""
    unit = 1 << max(0, steps.bit_length() - 3)
    return max(4, (steps // unit + 1) * unit) - 1 - steps


@functools.cache
def _in_order(stages: int) -> np.ndarray:
    return np.arange(stages)[None]


class FixedSolver(Solver):
    method: FixedStep
    clock: Clock

    def __init__(
        self, method: FixedStep, grid: ProcessGrid, communicator: Communicator, threads: int, tiling: Tiling | None
    ) -> None:
        super().__init__(method, grid, communicator, threads, tiling)
        self.clock = Clock()
        self.observer: Observer | None = None
        self._stride = method.stride * self.plan.step
        self._whole_steps = [method.whole_step(steps) for steps in (0, 1)]
        # The leg that made the first buffer and its ghosts, as long as nothing has written to either.
        self._marching: Leg | None = None
        self._settling = Settling(self.plan) if self.plan.config.time.until else None
        self._pacer = Pacer(self) if self.plan.system.balances.coupled else None
        self.stepper.expect(self.usual_leg(), method.expected_levels())

    @property
    def extras(self) -> dict[str, np.ndarray]:
        return self._pacer.slopes if self._pacer else {}

    @property
    def time(self) -> float:
        return self.clock.origin + self.clock.steps * self._stride

    @property
    def step(self) -> int:
        return self.clock.earlier_steps + self.clock.steps * self.method.stride

    def step_at(self, time: float) -> int:
        return self.clock.earlier_steps + split_time(time, self.clock.origin, self.plan.step)[0]

    def step_facts(self) -> dict[str, Any]:
        return {"dt": self.plan.step, "gamma": float(self.plan.gamma), "stages": self.step, "rejections": 0}

    def usual_leg(self) -> Leg:
        return self._whole_steps[1]

    def resume(self, clock: dict[str, Any] | None = None) -> None:
        self.clock, self._marching, self.is_steady = Clock(**clock or {}), None, False
        if self._settling and not self.clock.settling:
            self.clock = replace(self.clock, settling=self._settling.begun(*self._extremes()))
        if priming := self.method.priming():
            self._buffers[:2] = self._march(priming, self._buffers[0], self._buffers[1], 1)

    def _buffer(self, number: int) -> Fields:
        if number == len(self._buffers):
            self._buffers.append(self.stepper.layout.allocate(len(self.method.space.slots), number))
        return self._buffers[number]

    def _march(
        self, leg: Leg, source: Fields, target: Fields, count: int, stage: int | None = None
    ) -> tuple[Fields, Fields]:
        has_ghosts, self._marching = leg is self._marching, None
        if self.stepper.uses_time(leg):
            times = self.clock.origin + (self.clock.steps + np.arange(count + 2)) * self._stride
            leg = Leg(leg.stages, leg.numbers | {START: times[:-1], NEXT: times[1:]})

        def on_failure(steps: int, fields: Fields) -> None:
            self.watch.note_failure(self.time + steps * self._stride, fields)

        stages = _in_order(len(leg.stages)) if stage is None else _in_order(stage + 1)[:, stage:]
        # Random numbers are keyed by this, which a kernel counts up by one for each stride.
        first = self.clock.earlier_steps + self.clock.steps
        buffers = self.stepper.march(leg, stages, (source, target), first, count, has_ghosts, on_failure)
        self.watch.note_extremes(self.stepper.engine.extremes())
        return buffers

    def _take_steps(self, count: int) -> None:
        """That many, or at least one."""
        leg = self._whole_steps[self.clock.steps > 0]
        source, spare = self._buffers[:2]
        result, before = self._march(
            leg, source, spare.with_still(source) if self.method.steps_in_place else spare, count
        )
        self._buffers[:2] = result, before.with_still(spare) if self.method.steps_in_place else before
        self._count(leg, count, before)

    def _count(self, leg: Leg, count: int, before: Fields) -> None:
        self.clock, self._marching = replace(self.clock, steps=self.clock.steps + count), leg
        self.work += count * self.method.stride
        self.watch.agree(self.state, self.time, self.work)
        if self.observer:
            self.observer.observe(self.state, self._species(before))

    def _extremes(self) -> tuple[list[float], list[float]]:
        pairs = [extremes(field, self.domains.shown(name), self.communicator) for name, field in self.state.items()]
        return [high for _, high in pairs], [low for low, _ in pairs]

    def _take_checked_step(self, settling: Settling) -> None:
        before = self._buffer(2)
        self._copy(self._buffers[0], before)
        self._take_steps(1)
        changes = np.zeros(len(self.state))
        for part in (slab.within(self.block) for slab in self.block.slabs(SLAB_CELLS)):
            pairs = zip(self.state.values(), self._species(before).values(), strict=True)
            beyond_rounding = [np.abs(new[part] - old[part]) - _ROUNDING * np.abs(new[part]) for new, old in pairs]
            changes = np.maximum(changes, [values.max() for values in beyond_rounding])
        rates = self.communicator.allreduce(changes, op=np.maximum) / self._stride
        record, self.is_steady = settling.judged(self.clock.settling, self.time, rates.tolist(), *self._extremes())
        self.clock = replace(self.clock, settling=record)

    def _balance_if_due(self) -> None:
        """A part step needs that as much as a whole one does."""
        clock = self.clock
        if self._pacer and not self._pacer.steps_to_solve(clock.pace, clock.steps):
            self.clock, self._marching = replace(clock, pace=self._pacer.solve(clock.pace, clock.steps)), None

    def approach(self, time: float, most_work: int = MOST_WORK_AT_ONCE, most_steps: float = math.inf) -> bool:
        self._balance_if_due()
        clock, stride = self.clock, self.method.stride
        stimulus = self.plan.system.stimulus_within(clock.origin, time)
        left = split_time(stimulus or time, clock.origin, self._stride)[0] - clock.steps
        if left <= 0:
            if stimulus:
                self._stimulate(stimulus)
            return not stimulus
        limits = [left, max(1, int(min(most_work, most_steps + stride - 1)) // stride), MOST_WORK_AT_ONCE]
        # A batch's cost cannot be foreseen where cells take sub-steps. Short ones at first soon show if tuning pays.
        limits += [max(_FIRST_BATCH, self.work)] * self.stepper.is_interpreting
        limits += [1] * (clock.steps == 0 and self.method.first_step_differs)
        limits += [self.observer.steps_to_skip()] if self.observer else []
        limits += [self._pacer.steps_to_solve(self.clock.pace, clock.steps)] if self._pacer else []
        limits += [_steps_to_steady_check(clock.steps)] if self._settling else []
        if count := min(limits):
            self._take_steps(count)
        elif self._settling:
            self._take_checked_step(self._settling)
        self._balance_if_due()
        return self.clock.steps - clock.steps == left and not stimulus

    def _fields_at(self, time: float) -> Fields:
        """By a part step off to the side."""
        rest = split_time(time, self.clock.origin, self._stride)[1]
        fields, used = self._buffers[0], 0
        for leg in self.method.part_step(self.clock.steps, rest):
            for stage in range(len(leg.stages)):
                used += 1
                is_in_place = self.method.steps_in_place and used > 1
                target = self._buffer(used).with_still(fields) if is_in_place else self._buffer(used)
                fields = self._march(leg, fields, target, 1, stage)[0]
        if used:
            self.watch.agree(self._species(fields), time, self.work)
        return fields

    def _stimulate(self, time: float) -> None:
        fields = self._fields_at(time)
        # The buffer that lent its still fields gets those of the one that borrowed them.
        own = next(buffer for buffer in self._buffers if buffer.cells is fields.cells)
        others = (buffer for buffer in self._buffers if buffer is not own)
        self._buffers[:] = fields, *(one.with_still(own) if one.still is fields.still else one for one in others)
        self._setter.stimulate(self.state, time)
        whole, rest = split_time(time, self.clock.origin, self.plan.step)
        earlier = self.clock.earlier_steps + whole + (rest > 0)
        self.resume(vars(replace(self.clock, origin=time, earlier_steps=earlier, steps=0, pace=None)))

    def pinpoint_failure(self) -> None:
        """Run again up to the failure just raised, and then step by step."""
        failed_by, self.observer = self.watch.failed_by, None
        self.initialise()
        self.solve(max(0.0, failed_by - _LONGEST_UNSEEN * self._stride))
        while not self.approach(failed_by, 1):
            pass
