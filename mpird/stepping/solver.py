"""The time loop: a rank's state, its clock, and the way from one time to the next."""

import math
from dataclasses import dataclass, replace
from types import TracebackType
from typing import Self

import numpy as np

from mpird.errors import InputError, MpirdError
from mpird.kernels.tiling import Tiling
from mpird.lattice.layout import Fields
from mpird.methods.method import Leg
from mpird.methods.plan import Plan, make_method
from mpird.parallel.grid import choose_grid
from mpird.parallel.nodes import place_on_node
from mpird.parallel.world import Communicator
from mpird.stepping import health, state
from mpird.stepping.footprint import refuse_if_too_large
from mpird.stepping.stepper import Stepper

# Bounds the tables of numbers that change with time.
_MOST_STEPS_AT_ONCE = 1 << 14
# More steps than ever pass between two checks for finite values.
_LONGEST_UNSEEN = 128


@dataclass(frozen=True)
class Clock:
    """Where the trajectory stands. It is made of whole steps, which start afresh at each stimulus."""

    origin: float = 0.0
    """The time of the last stimulus."""
    earlier_steps: int = 0
    """Steps of Δt before `origin`."""
    steps: int = 0
    """Whole steps of the method since `origin`."""


def split_time(time: float, origin: float, step: float) -> tuple[int, float]:
    """The whole steps that fit, and the time left over. What is left by rounding alone is none."""
    nearest = round((time - origin) / step)
    if abs(origin + nearest * step - time) <= 1e-14 * time:
        return nearest, 0.0
    whole = math.floor((time - origin) / step)
    return whole, min(step, max(0.0, time - origin - whole * step))


class Solver:
    """One rank's part in a simulation. Every method is collective."""

    def __init__(self, plan: Plan, communicator: Communicator, threads: int = 1, tiling: Tiling | None = None) -> None:
        if threads < 1:
            raise InputError(f"--threads: must be at least 1, not {threads}.")
        self.plan, self.method = plan, make_method(plan)
        self.grid = choose_grid(
            plan.lattice, self.method.space.halo, communicator.size, plan.config.lattice.process_grid
        )
        node_rank, self.ranks_on_node = place_on_node(communicator)
        refuse_if_too_large(self.method, self.grid, self.ranks_on_node, communicator)
        # Its own, so that the halo's messages cannot be taken for the caller's.
        self.communicator = communicator.Dup() if communicator.size > 1 else communicator
        self.stepper = Stepper(self.method, self.grid, self.communicator, node_rank, threads, tiling)
        self.block = self.stepper.block
        self.clock = Clock()
        self.watch = health.Watch(self.method, self.block, self.communicator)
        self._stride = self.method.stride * plan.step
        self._buffers = [self.stepper.layout.allocate(len(self.method.space.slots), number) for number in range(2)]
        self._whole_steps = [self.method.whole_step(steps) for steps in (0, 1)]
        # The leg that made the first buffer and its ghosts, as long as nothing has written to either.
        self._marching: Leg | None = None
        state.fill_static(self.method, self.block, self.stepper.static, self.communicator)
        self.stepper.share_static()

    @property
    def state(self) -> dict[str, np.ndarray]:
        """The trajectory's own values on this block. For strang they are not the solution: see `look`.

        After writing to them, call `resume`.
        """
        return self._species(self._buffers[0])

    @property
    def inside(self) -> np.ndarray | None:
        """Non-zero in the cells that the mask keeps."""
        return None if self.method.space.mask_field is None else self.stepper.static.cells[self.method.space.mask_field]

    @property
    def time(self) -> float:
        return self.clock.origin + self.clock.steps * self._stride

    @property
    def step(self) -> int:
        return self.clock.earlier_steps + self.clock.steps * self.method.stride

    def step_at(self, time: float) -> int:
        """The steps of Δt that fit before a time that `approach` has reached."""
        return self.clock.earlier_steps + split_time(time, self.clock.origin, self.plan.step)[0]

    def _species(self, fields: Fields) -> dict[str, np.ndarray]:
        return {name: fields.cells[field] for name, field in self.method.space.field_of.items()}

    def compile(self) -> None:
        """Have the kernels ready, which otherwise happens at the first step."""
        self.stepper.prepare(self._whole_steps[1])

    def initialise(self) -> None:
        state.set_initial(self.plan, self.block, self.state, self.communicator)
        self.resume(Clock())

    def resume(self, clock: Clock) -> None:
        """Go on from the values in `state`."""
        self.clock, self._marching = clock, None
        if priming := self.method.priming():
            self._buffers[:2] = self._march(priming, self._buffers[0], self._buffers[1], 1)

    def _march(
        self, leg: Leg, source: Fields, target: Fields, count: int, stage: int | None = None
    ) -> tuple[Fields, Fields]:
        clock = self.clock
        rows = count if self.stepper.uses_time(leg) else 0
        times = clock.origin + (clock.steps + np.arange(rows + 2)) * self._stride

        def on_failure(steps: int, fields: Fields) -> None:
            self.watch.note_failure(self.time + steps * self._stride, fields)

        has_ghosts, self._marching = leg is self._marching, None
        buffers = self.stepper.march(leg, (source, target), times, self.step, count, on_failure, stage, has_ghosts)
        self.watch.note_extremes(self.stepper.engine.extremes())
        return buffers

    def approach(self, time: float, most_steps: int = _MOST_STEPS_AT_ONCE) -> bool:
        """Move the trajectory towards a time. True once it is at the last whole step before it."""
        stimulus = min((one.times.after(self.clock.origin) for one in self.plan.system.stimuli), default=math.inf)
        stimulated = any(one.times.count(time) > one.times.count(self.clock.origin) for one in self.plan.system.stimuli)
        left = split_time(stimulus if stimulated else time, self.clock.origin, self._stride)[0] - self.clock.steps
        if left > 0:
            is_first = self.clock.steps == 0 and self.method.first_step_differs
            count = 1 if is_first else min(left, max(1, most_steps // self.method.stride), _MOST_STEPS_AT_ONCE)
            leg = self._whole_steps[not is_first]
            self._buffers[:2] = self._march(leg, self._buffers[0], self._buffers[1], count)
            self.clock, self._marching = replace(self.clock, steps=self.clock.steps + count), leg
            self.watch.agree()
            return count == left and not stimulated
        if stimulated:
            self._stimulate(stimulus)
        return not stimulated

    def _side_step(self, time: float) -> Fields:
        rest = split_time(time, self.clock.origin, self._stride)[1]
        fields, used = self._buffers[0], 0
        for leg in self.method.part_step(self.clock.steps, rest):
            for stage in range(len(leg.stages)):
                used += 1
                if used == len(self._buffers):
                    self._buffers.append(self.stepper.layout.allocate(len(self.method.space.slots), used))
                fields = self._march(leg, fields, self._buffers[used], 1, stage)[0]
        if used:
            self.watch.agree()
        return fields

    def look(self, time: float) -> dict[str, np.ndarray]:
        """The solution on this block at a time that `approach` has reached, valid until the next call."""
        return self._species(self._side_step(time))

    def _stimulate(self, time: float) -> None:
        fields = self._side_step(time)
        self._buffers.sort(key=lambda buffer: buffer is not fields)
        state.stimulate(self.plan, self.block, self.state, time, self.communicator)
        whole, rest = split_time(time, self.clock.origin, self.plan.step)
        self.resume(Clock(time, self.clock.earlier_steps + whole + (rest > 0)))

    def solve(self, time: float) -> dict[str, np.ndarray]:
        while not self.approach(time):
            pass
        return self.look(time)

    def pinpoint_failure(self) -> None:
        """Run again up to the failure just raised, and then step by step, to raise it with its exact time and place."""
        failed_by = self.watch.failed_by
        self.initialise()
        self.solve(max(0.0, failed_by - _LONGEST_UNSEEN * self._stride))
        while not self.approach(failed_by, 1):
            pass

    def close(self) -> None:
        self.stepper.close()
        if self.communicator.size > 1:
            self.communicator.Free()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        # After a failure on this rank alone, freeing would wait for the others.
        if error is None or isinstance(error, MpirdError):
            self.close()
