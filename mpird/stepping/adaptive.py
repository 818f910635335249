"""The time loop of `adaptive`: try a step, judge it, and land on whatever jumps.

The trajectory stands at the start of the step that holds the last output time. That step is computed, but only
becomes part of the past once a later time is asked for. So a restart can take it again, and gets the same bits.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpird.errors import NotFiniteError, RunError
from mpird.kernels.tiling import Tiling
from mpird.lattice.layout import Fields
from mpird.methods.adaptive import BETWEEN, FIRST_BEND, LAST_BEND, START_PART, Adaptive, Findings, Step
from mpird.methods.control import STAGES_IN_A_CYCLE, Controller, Standing
from mpird.model import switches
from mpird.model.sampling import SLAB_CELLS, place
from mpird.model.schedule import just_after
from mpird.parallel.agreement import largest_of
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.world import Communicator
from mpird.stepping.crawl import CrawlCheck
from mpird.stepping.footprint import has_room_to_solve
from mpird.stepping.health import risks_of
from mpird.stepping.maps import on_cubic
from mpird.stepping.solver import MOST_WORK_AT_ONCE, Solver
from mpird.stepping.solving.balances import no_root
from mpird.stepping.solving.equations import Equations
from mpird.stepping.solving.implicit_step import ImplicitStep
from mpird.stepping.steady import Settling
from mpird.stepping.triggers import Cells, Crossing

# The cells at which a jump that moves through the lattice is landed on. Between them, the error control finds it.
_FOLLOWED_CELLS = 32
# Steps that repeat another run's are kept up to this many times the allowed error.
_REPEATED_ERROR = 10
# So many stimuli in a row, each within this share of the time from the last, would go on for ever.
_MOST_CHATTERS, _AT_ONCE = 100, 1e-10
_ONLY_BETWEEN = np.array([[BETWEEN]])


# Steps, each with whether it was cut short to land on something.
Steps = list[tuple[Step, bool]]


@dataclass
class _Attempt:
    step: Step
    landing: float | None = None
    """The time of the stimulus or jump that it ends on."""
    is_cut: bool = False
    """Whether it ends on anything, smooth landmarks too."""
    levels_done: int = 0
    outcome: Standing | None = None
    """Where it leads, once it is accepted."""
    found: Findings | None = None
    crossing: Crossing | None = None
    """Where a stimulus with `when` cuts it short. Its `landing` is then that time."""


class AdaptiveSolver(Solver):
    method: Adaptive
    clock: Standing

    def __init__(
        self, method: Adaptive, grid: ProcessGrid, communicator: Communicator, threads: int, tiling: Tiling | None
    ) -> None:
        super().__init__(method, grid, communicator, threads, tiling)
        system, lattice = self.plan.system, self.plan.lattice
        parts = switches.forcing((graph for own in system.ongoing.values() for graph in own), system)
        self._jumps = switches.Timeline(switches.jumps(parts), system, lattice, _FOLLOWED_CELLS, self.communicator)
        smooth = switches.landmarks(parts)
        self._landmarks = switches.Timeline(smooth, system, lattice, 0, self.communicator)
        self._controller = Controller(method)
        self._controller.may_be_implicit = has_room_to_solve(method, grid, self.ranks_on_node, communicator)
        self._crawl = CrawlCheck(self.plan, self.block, self.communicator)
        self._settling = Settling(self.plan) if self.plan.config.time.until else None
        self.clock = Standing()
        self._attempt: _Attempt | None = None
        self._has_ghosts = False
        self._next_stimulus = math.inf
        self.stop = math.inf
        """No step passes over this time, at which the lines of any pools end."""
        self._chatters = 0
        self._taken: Steps | None = None
        self._to_repeat: Steps = []
        self.stepper.expect(method.usual_legs()[0], method.expected_levels())

    def record(self, to_repeat: Steps) -> Steps:
        """A list that will get each accepted step. Repeating those of a run with nearly the same parameters makes the
        result a smooth function of them."""
        self._taken, self._to_repeat, self._controller.spare = [], to_repeat, 1.1
        return self._taken

    def _kept(self, part: int) -> np.ndarray:
        count = len(self.plan.system.names)
        return self.stepper.engine.kept.cells[part * count : (part + 1) * count]

    @property
    def state(self) -> dict[str, np.ndarray]:
        if self._attempt is None:
            return self._species(self._buffers[0])
        return dict(zip(self.plan.system.names, self._kept(START_PART), strict=True))

    @property
    def time(self) -> float:
        return self.clock.time

    @property
    def step(self) -> int:
        return self.clock.steps

    @property
    def latest(self) -> Standing:
        return (self._attempt and self._attempt.outcome) or self.clock

    def step_at(self, time: float) -> int:
        return self.clock.steps

    def step_facts(self) -> dict[str, Any]:
        latest, length = self.latest, self._attempt.step.length if self._attempt else self.clock.length
        length = length if math.isfinite(length) else 0.0
        return {"dt": length, "gamma": None, "stages": latest.stages, "rejections": latest.rejections}

    def resume(self, clock: dict[str, Any] | None = None) -> None:
        self.clock, self._attempt, self.is_steady = Standing(**clock or {}), None, False
        self._has_ghosts, self._next_stimulus = False, self.plan.system.next_stimulus(self.clock.origin)

    def _compute(self, attempt: _Attempt, most_work: int) -> Findings | None:
        """More of an attempt's stages. Gives what the last one found, once that is done."""
        step, clock = attempt.step, self.clock
        if step.is_implicit:
            return self._compute_implicit(attempt)
        levels = range(attempt.levels_done, min(step.stages + 1, attempt.levels_done + most_work))
        earliest = switches.just_past(clock.origin)
        latest = max(earliest, switches.just_short_of(attempt.landing or math.inf))
        leg, stages = self.method.leg(step, levels, clock.time, (earliest, latest))
        source, target = self._buffers
        self._buffers[:] = self.stepper.march(leg, stages, (source, target), 0, len(levels), self._has_ghosts)
        self._has_ghosts = True
        attempt.levels_done, self.work = levels.stop, self.work + len(levels)
        if levels.stop <= step.stages:
            return None
        return Findings.of(largest_of(self.communicator, self.stepper.engine.peaks()).tolist())

    @functools.cached_property
    def _implicit(self) -> ImplicitStep:
        balances = self.plan.system.balances
        idle = (*balances.static, *balances.watched)
        unknowns = [name for name in self.plan.system.names if name not in idle]
        return ImplicitStep(Equations(self.method, self.stepper, self.grid, self.communicator, unknowns))

    def prefer_implicit_steps(self, does: bool) -> None:
        """For a caller that knows the solution to be nearly at rest, where a flow would keep explicit steps short."""
        self._controller.prefers_implicit = does

    def tune(self) -> None:
        super().tune()
        if self.plan.end and self._controller.step(self._stillness, self.plan.end).is_implicit:
            self.stepper.prepare(self._implicit.equations.leg, 1 << 60)

    @property
    def _stillness(self) -> Standing:
        """One in which transport alone sets the cost."""
        return Standing(stiffness=(0.0,) * len(self.plan.system.names))

    def _compute_implicit(self, attempt: _Attempt) -> Findings:
        """It leaves the buffers and the kept fields as the stages of an explicit step would."""
        clock, names, busy = self.clock, self.plan.system.names, self.domains.busy
        equations, fields = self._implicit.equations, self._species(self._buffers[0])
        for start, field in zip(self._kept(START_PART), fields.values(), strict=True):
            start[busy] = field[busy]
        equations.load(fields, busy)
        scales = {name: self._controller.scale(clock, n) for n, name in enumerate(names)}
        # A fit takes differences of runs, and must not see where a solve happened to stop.
        accuracy, before = self._controller.implicit_accuracy * (1 if self._taken is None else 1e-4), equations.cycles
        outcome = self._implicit.take(
            attempt.step.length, lambda share: float(self._time_in(attempt, share)), scales, accuracy
        )
        cycles, self.work = equations.cycles - before, self.work + STAGES_IN_A_CYCLE * (equations.cycles - before)
        self.clock = replace(
            clock, cycles=cycles if outcome else cycles + 2 * clock.cycles, stages=clock.stages + cycles
        )
        if outcome:
            equations.store(fields, busy)
        leg, stages = self.method.report(float(self._time_in(attempt, 1.0)))
        self._buffers[:] = self.stepper.march(leg, stages, (self._buffers[0], self._buffers[1]), 0, 1, False)
        found, self._has_ghosts = Findings.of(largest_of(self.communicator, self.stepper.engine.peaks()).tolist()), True
        if not outcome:
            return found._replace(errors=[math.inf] * len(names))
        for part, bends in ((FIRST_BEND, outcome.first_bends), (LAST_BEND, outcome.last_bends)):
            for name, field in zip(names, self._kept(part), strict=True):
                field[busy] = bends[name][busy] if name in bends else 0
        return found._replace(errors=[outcome.errors.get(name, 0.0) for name in names])

    def _take_back(self) -> None:
        for field, start in zip(self._species(self._buffers[0]).values(), self._kept(START_PART), strict=True):
            field[self.domains.busy] = start[self.domains.busy]
        self._attempt, self._has_ghosts = None, False

    def _survey(self) -> None:
        """Learn the sizes and rates after a jump, from a step of no length."""
        clock, attempt = self.clock, _Attempt(Step(0.0, 2, 0.0))
        if self.balancer and (self.plan.system.balances.coupled or self.plan.system.balances.local):
            self.balancer.settle(self.state, switches.just_past(clock.time))
            self._has_ghosts = False
        found = self._compute(attempt, 3)
        assert found
        if not math.isfinite(sum(found.rates) + sum(found.stiffness)):
            raise self._failure([not math.isfinite(a + b) for a, b in zip(found.rates, found.stiffness, strict=True)])
        start = switches.just_past(clock.time)
        mark = self._landmarks.first_switch(start, 1e30) if clock.steps == 0 else math.inf
        self.clock = self._controller.restarted(clock, found, mark)
        if self._settling and not clock.settling:
            self.clock = replace(self.clock, settling=self._settling.begun(self.clock.highest, self.clock.lowest))

    def _new_attempt(self) -> _Attempt:
        if not self.clock.shortest:
            if not self.clock.steps and self.plan.system.triggered:
                self._setter.pass_moment(self.state, self._setter.truths(self.state, 0.0), 0.0)
            self._survey()
        clock, now = self.clock, self.clock.time
        model, was_cut = self._to_repeat[clock.steps] if clock.steps < len(self._to_repeat) else (None, False)
        # A repeated step that landed on something must find it again, though it has moved a little.
        step = model or self._controller.step(clock, min(clock.length, self.plan.step))
        length = step.length * (1 + was_cut / 2)
        mark = self._landmarks.first_switch(switches.just_past(now), now + length)
        mark = min(mark, self.stop) if self.stop <= now + 1.05 * length else mark
        length = max(length, mark - now) if mark == self.stop < math.inf else length
        reach = switches.just_past(min(now + length, mark))
        jump = self._jumps.first_switch(max(now, switches.just_past(clock.origin)), reach)
        landing = self._next_stimulus if self._next_stimulus <= switches.just_past(min(jump, reach)) else jump
        stop = landing if landing < math.inf else mark
        if stop < math.inf:
            length = max(0.0, stop - clock.origin - clock.elapsed)
        if model:
            step = self._controller.step_like(model, clock, length)
        elif stop < math.inf:
            step = self._controller.step(clock, length)._replace(length=length)
        return _Attempt(step, landing if landing < math.inf else None, stop < math.inf)

    def _judge(self, attempt: _Attempt, found: Findings) -> None:
        clock, step = self.clock, attempt.step
        error = self._controller.error(clock, step, found)
        if error <= (_REPEATED_ERROR if clock.steps < len(self._to_repeat) else 1):
            attempt.outcome, attempt.found = self._controller.accepted(clock, step, found, error), found
            self.watch.refuse_ill_posed(found.negative, found.largest, self.time)
            self.watch.note_range(found.highest, found.deepest)
            if self._taken is not None:
                self._taken.append((step, attempt.is_cut))
            if self.plan.system.triggered:
                self._find_crossing(attempt)
            return
        errors = self._controller.errors(clock, step, found)
        self._crawl.note_rejection(errors)
        self.clock, self._to_repeat = self._controller.rejected(clock, step, error), []
        if self.clock.length < max(4e-16 * clock.elapsed, 1e-30 * clock.shortest):
            self._crawl.refuse_jump(clock, errors, found.rates)
            if step.is_implicit and (coupled := self.plan.system.balances.coupled) and math.isinf(min(errors)):
                raise no_root(coupled, f"just after t = {self.time:.9g}")
            raise self._failure(errors)
        self._take_back()

    def _path(self, names: Sequence[str], cells: Cells, share: Any) -> dict[str, np.ndarray]:
        """Some species within the step that was just computed, on the cubic through its ends."""
        ends, parts, found = self._species(self._buffers[0]), [self._kept(part) for part in range(3)], {}
        for name in names:
            start, first, last = (part[self.plan.system.names.index(name)][cells] for part in parts)
            end = ends[name][cells]
            found[name] = np.where(share == 1, end, on_cubic(start, end, first, last, share))
        return found

    def _time_in(self, attempt: _Attempt, share: Any) -> Any:
        """As for the stages, it lies neither on the jump that the step starts from, nor on that which it ends on."""
        clock = self.clock
        time = clock.origin + (clock.elapsed + share * attempt.step.length)
        latest = switches.just_short_of(attempt.landing or math.inf)
        return np.maximum(np.minimum(time, latest), switches.just_past(clock.origin))

    def _find_crossing(self, attempt: _Attempt) -> None:
        time_at = functools.partial(self._time_in, attempt)
        if crossing := self._setter.conditions.first_crossing(self._path, time_at, self.communicator):
            attempt.crossing, attempt.landing = crossing, float(time_at(crossing.share))
            is_at_once = attempt.landing - self.clock.origin < _AT_ONCE * attempt.landing
            self._chatters = (self._chatters + 1) * is_at_once
            if self._chatters > _MOST_CHATTERS:
                key = self.plan.system.triggered[crossing.stimulus].key
                raise RunError(
                    f"{key}.when: at t = {self.time:.9g}, it becomes true "
                    "again and again with no time between. Leave a gap between the level that switches it on and the "
                    "one that switches it off. If its jumps die out, as a ball's bounces do, end the run before that."
                )

    def _failure(self, errors: list[Any]) -> NotFiniteError:
        """Names the species with the largest error, and the cell where that is."""
        worst = (-1.0, "")
        species = self.plan.system.species[number := int(np.argmax(errors))]
        for slab in self.block.slabs(SLAB_CELLS):
            first, last = (self._kept(part)[number][slab.within(self.block)] for part in (FIRST_BEND, LAST_BEND))
            with np.errstate(all="ignore"):
                sizes = np.nan_to_num(np.abs(first + last), nan=math.inf, posinf=math.inf)
            if sizes.max() > worst[0]:
                cell = np.unravel_index(sizes.argmax(), slab.shape)
                worst = float(sizes.max()), place(self.plan.lattice, slab, [*map(int, cell)])
        spot = self.communicator.allreduce(worst, op=lambda one, other: other if other[0] > one[0] else one)[1]
        return NotFiniteError(
            f"{species.name} is not finite just after t = {self.time:.9g}, around {spot}: no step is short enough to "
            "meet scheme.tolerance. Likely cause: a solution that truly blows up." + risks_of(species, self.plan.system)
        )

    def _mark_maps(self, attempt: _Attempt, until: float) -> None:
        if self.maps.times:
            start, *bends = (dict(zip(self.state, self._kept(part), strict=True)) for part in range(3))
            self.maps.mark_cubic(
                [start, self._species(self._buffers[0]), *bends], self.time, attempt.step.length, until
            )

    def _commit(self, attempt: _Attempt) -> None:
        assert attempt.outcome and attempt.found
        self._mark_maps(attempt, attempt.landing if attempt.crossing and attempt.landing else math.inf)
        truths = None
        if attempt.crossing:
            truths = attempt.crossing.truths
            for name, field in self._species(self._buffers[0]).items():
                field[self.domains.busy] = self._path([name], self.domains.busy, attempt.crossing.share)[name]
        elif attempt.landing is not None:
            truths = self._setter.truths(self._species(self._buffers[0]), self._time_in(attempt, 1.0))
        self.clock, self._attempt = attempt.outcome, None
        # A restart fills the ghosts at the new step's own time, whose last bit may differ from the old step's end.
        self._has_ghosts = not self.method.uses_time
        self.watch.agree_on_roots(self.state, self.time, self.work)
        if attempt.landing is not None:
            self.clock = replace(self.clock, origin=attempt.landing, elapsed=0.0, shortest=0.0)
            self._has_ghosts = False
            if truths is not None:
                self._setter.pass_moment(self.state, truths, attempt.landing)
            if self._next_stimulus <= just_after(attempt.landing):
                self._setter.stimulate(self.state, self._next_stimulus)
                self._next_stimulus = self.plan.system.next_stimulus(attempt.landing)
            self._setter.pass_moment(self.state, None, attempt.landing)
        elif self._settling and self.clock.settling and self.time >= 1.2 * self.clock.settling["time"]:
            rounding = 1e-15 * attempt.step.stages * np.array(self.clock.sizes)
            rates = np.maximum(attempt.found.changes - rounding, 0) / attempt.step.length
            record, self.is_steady = self._settling.judged(
                self.clock.settling, self.time, rates.tolist(), self.clock.highest, self.clock.lowest
            )
            self.clock = replace(self.clock, settling=record)

    def _ends_after(self, attempt: _Attempt, time: float) -> bool:
        """Times that differ by rounding are one moment, but at t = 5 the condition `t > 5` has not yet become true."""
        assert attempt.outcome
        is_at_jump = attempt.landing not in (None, self._next_stimulus) and not attempt.crossing
        moment = time if is_at_jump and self.plan.system.triggered else just_after(time)
        return moment < (attempt.landing or attempt.outcome.time)

    def approach(self, time: float, most_work: int = MOST_WORK_AT_ONCE, most_steps: float = math.inf) -> bool:
        last_work, last_step = self.work + most_work, self.step + most_steps
        while True:
            attempt = self._attempt
            if attempt and attempt.outcome:
                if self._ends_after(attempt, time):
                    return True
                self._commit(attempt)
                self._crawl.note_step(self.clock, self.state, time)
                if self.is_steady or self.step >= last_step:
                    return time <= just_after(self.time)
            elif attempt is None and time <= just_after(self.time):
                return True
            elif self.work >= last_work:
                return False
            else:
                attempt = self._attempt = attempt or self._new_attempt()
                if found := self._compute(attempt, max(1, last_work - self.work)):
                    self._judge(attempt, found)

    def _fields_at(self, time: float) -> Fields:
        if self._attempt is None:
            return self._buffers[0]
        self._mark_maps(self._attempt, time)
        share = (time - self.clock.origin - self.clock.elapsed) / self._attempt.step.length
        earliest = switches.just_past(self.clock.origin)
        # At the very start of the step it is the state itself, as it was before the step was tried.
        leg = self.method.between(max(time, earliest), share if time > just_after(self.time) else 0.0)
        source, target = self._buffers
        return self.stepper.march(leg, _ONLY_BETWEEN, (source, target), 0, 1, True)[0]
