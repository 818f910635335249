"""The time loop of a run with pools, or with sums that act on the lattice.

The trajectory stands at the start of the stretch that holds the last output time. That stretch is computed, but only
becomes part of the past once a later time is asked for. So a restart can take it again, and gets the same bits.
"""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from mpird.errors import RunError
from mpird.methods.method import Leg
from mpird.methods.plan import Plan
from mpird.model.schedule import just_after
from mpird.model.tallies import Tallies
from mpird.parallel.agreement import largest_of
from mpird.space.numbers import LAG
from mpird.stepping.fixed import split_time
from mpird.stepping.pools.coupling import Coupling, Stretch
from mpird.stepping.pools.doubts import Doubts
from mpird.stepping.pools.lattice import Fields, Lattice
from mpird.stepping.pools.pacing import Pacer
from mpird.stepping.pools.standing import Lines, Standing
from mpird.stepping.pools.sums import Sums
from mpird.stepping.solver import MOST_WORK_AT_ONCE, Solver
from mpird.stepping.state import Setter
from mpird.stepping.steady import Settling
from mpird.stepping.totals import extremes

# Under time.until, a stretch that is this share of the time is solved to the second share of the allowed error.
_LATE, _WHILE_SETTLING = 0.05, 1e-9
# A change in one stretch that rounding alone can cause, as a share of the value.
_ROUNDING = 1e-12


def lattice_plan(plan: Plan, tallies: Tallies) -> Plan:
    """What the lattice is stepped by within a stretch."""
    config = plan.config
    scheme = config.scheme.model_copy(update={"method": "adaptive"} if plan.seeks_steady else {})
    config = config.model_copy(update={"scheme": scheme, "time": config.time.model_copy(update={"until": None})})
    return replace(plan, system=tallies.extended(), config=config, step=math.inf if plan.seeks_steady else plan.step)


class PooledSolver(Solver):
    """It wraps the solver of `lattice_plan`, and shows none of the tallies."""

    clock: Standing

    def __init__(self, plan: Plan, tallies: Tallies, inner: Solver) -> None:
        self.plan, self._lattice, self.balancer = plan, Lattice(inner), None
        self.method, self.grid, self.block, self.stepper = inner.method, inner.grid, inner.block, inner.stepper
        self.communicator, self.ranks_on_node, self.domains = inner.communicator, inner.ranks_on_node, inner.domains
        self.maps, self.watch = self._lattice.maps, self._lattice.watch
        self.work, self.is_steady, self.clock = 0, False, Standing()
        domains = self.domains
        self._setter = Setter(plan, self.block, self.communicator, domains.live, self.maps.jumping, domains.places)
        self._sums = Sums(self._lattice, tallies)
        self._coupling = Coupling(plan, self._lattice, self._sums)
        self._pacer = Pacer(plan, self._coupling, self.method.space.constants[LAG])
        self._settling = Settling(plan) if plan.config.time.until and not plan.seeks_steady else None
        self._ahead: tuple[Stretch, bool] | None = None
        self._doubts = Doubts(plan)

    @property
    def inner(self) -> Solver:
        return self._lattice.solver

    @property
    def state(self) -> Fields:
        return self._lattice.start

    @property
    def time(self) -> float:
        return self.clock.time

    @property
    def step(self) -> int:
        return self.step_at(self.clock.time)

    def step_at(self, time: float) -> int:
        return self._lattice.steps_at(self.clock, time)

    def step_facts(self) -> dict[str, Any]:
        return self.inner.step_facts() | ({"stages": self.step} if self.plan.is_calibrated else {})

    def usual_leg(self) -> Leg | None:
        return self.inner.usual_leg()

    def close(self) -> None:
        self.inner.close()

    def _show(self, standing: Standing) -> None:
        """Have every expression see the unknowns as they are at a standing's time."""
        levels = [mean + slope * standing.age for mean, slope in zip(standing.means, standing.slopes, strict=True)]
        levels[: len(standing.pools)] = standing.pools
        slopes = [0.0] * len(levels) if self.plan.seeks_steady else standing.slopes
        lines = Lines(self._coupling.names, tuple(levels), tuple(slopes), standing.time)
        lines.publish(self.plan.system.scope.constants)

    def initialise(self) -> None:
        pools, nothing = [pool.initial for pool in self.plan.system.pools], [0.0] * len(self._coupling.names)
        self._show(Standing(pools=pools, means=nothing, slopes=nothing))
        self.maps.clear()
        self._setter.start(self.state)
        self.watch.note_range([float(field.max()) for field in self.state.values()], [0.0] * len(self.state))
        self.resume()

    def clock_at(self, time: float) -> dict[str, Any]:
        """One that starts afresh at a time that has been reached, from the pools as expressions then see them."""
        clock, lattice = self.clock, self.clock.lattice or {}
        if self.plan.is_calibrated:
            whole, rest = split_time(time, clock.origin, self.plan.step)
            return {
                "origin": time,
                "time": time,
                "earlier_steps": clock.earlier_steps + whole + (rest > 0),
                "lattice": lattice,
            }
        kept = {word: lattice[word] for word in ("steps", "stages", "rejections", "length") if word in lattice}
        return {"origin": time, "time": time, "lattice": kept | {"origin": time}}

    def resume(self, clock: dict[str, Any] | None = None) -> None:
        self.clock, self._ahead, self.is_steady = Standing(**clock or {}), None, False
        self._lattice.forget()
        if not self.clock.means:
            self._start_afresh()
        self._sums.begin()
        self._show(self.clock)

    def _start_afresh(self) -> None:
        """After a jump, the past says nothing of what comes."""
        coupling, clock, count = self._coupling, self.clock, len(self.pools)
        pools, nothing = list(self.pools.values()), [0.0] * len(coupling.names)
        means, readings = pools + nothing[count:], list[float]()
        self._show(replace(clock, pools=pools, means=means, slopes=nothing))
        # A sum may hold another, or be felt by a wall that another is read at.
        for _ in range(len(nothing) - count + 1):
            self._settle_balances()
            felt, readings = self._sums.at_start(clock.time)
            means = pools + [value if math.isfinite(value) else 0.0 for value in felt]
            self._show(replace(clock, pools=pools, means=means, slopes=nothing))
        sources = np.reshape(self._sums.sources(), (-1, 2))
        gains = np.abs(coupling.rates(np.array(pools), np.zeros(len(sources)), clock.time)[1][:, count:])
        # An empty pool is set against what its species could fill it to.
        peaks = np.abs(means)
        peaks[:count] = np.maximum(
            peaks[:count], np.minimum(sources[:, 0], gains * sources[:, 1]).max(axis=1, initial=0)
        )
        # One that is dosed later is set against that, if it were shared with the whole lattice.
        dilutions = 1 + gains.sum(axis=1) * math.prod(self.plan.lattice.shape) * self.plan.lattice.cell_volume
        peaks[:count] = np.maximum(peaks[:count], coupling.rates.forced(np.array(pools), clock.time) / dilutions)
        self.clock = replace(
            clock,
            pools=pools,
            debts=nothing[:count],
            means=means,
            slopes=nothing,
            sizes=np.abs(means).tolist(),
            peaks=peaks.tolist(),
            readings=readings,
            misses=(),
            reversed=(),
        )
        if self._settling and not clock.settling:
            self.clock = replace(self.clock, settling=self._settling.begun(*self._extremes()))

    def _settle_balances(self) -> None:
        if balancer := self.inner.balancer:
            fields = self._lattice.with_tallies(self.state)
            balancer.settle_static(fields)
            balancer.settle(fields, self.clock.time)

    def _extremes(self) -> tuple[list[float], list[float]]:
        pairs = [extremes(field, self.domains.shown(name), self.communicator) for name, field in self.state.items()]
        return [*(high for _, high in pairs), *self.clock.pools], [*(low for low, _ in pairs), *self.clock.pools]

    def _changes(self, stretch: Stretch) -> list[float]:
        """The most that each species and each pool changes in a stretch, beyond rounding."""
        clock, busy, end = self.clock, self.domains.busy, stretch.outcome.time
        fields = self._lattice.run(clock, stretch.guess.lines, end, end)
        pairs = [(fields[name][busy], old[busy]) for name, old in self.state.items()]
        pairs += [(np.array(new), np.array(old)) for new, old in zip(stretch.outcome.pools, clock.pools, strict=True)]
        own = [np.max(np.abs(new - old) - _ROUNDING * np.abs(new), initial=0) for new, old in pairs]
        return largest_of(self.communicator, np.array(own, float)).tolist()

    def _commit(self, stretch: Stretch, does_jump: bool) -> None:
        clock, end = self.clock, stretch.outcome.time
        is_checked = self._settling and clock.settling and end >= 1.2 * clock.settling["time"]
        rates = [change / (end - clock.time) for change in self._changes(stretch)] if is_checked else []
        self._lattice.run(clock, stretch.guess.lines, end, end)
        self.clock, self._ahead = replace(stretch.outcome, lattice=self._lattice.commit()), None
        self._sums.begin(stretch.guess.measured.amounts)
        self._show(self.clock)
        self._doubts.note(stretch)
        if (stimulus := self.plan.system.next_stimulus(clock.origin)) <= just_after(end):
            self._setter.stimulate(self.state, stimulus)
            self.resume(self.clock_at(stimulus) | {"settling": clock.settling})
        elif does_jump:
            self.resume(vars(replace(self.clock, means=(), age=0.0)))
        elif self._settling and is_checked:
            record, self.is_steady = self._settling.judged(clock.settling, end, rates, *self._extremes())
            self.clock = replace(self.clock, settling=record)

    def _count_work(self) -> None:
        self.work = self.inner.work + self._lattice.runs

    def approach(self, time: float, most_work: int = MOST_WORK_AT_ONCE, most_steps: float = math.inf) -> bool:
        last_work, last_step = self.work + most_work, self.step + most_steps
        while time > just_after(self.time):
            if self.work >= last_work or self.step >= last_step:
                return False
            # What the lines leave unmet must not hide that a run has settled.
            is_late = self._settling and self.clock.length > _LATE * self.time
            self._coupling.share = _WHILE_SETTLING if is_late else math.inf
            self._ahead = self._ahead or self._pacer.next_stretch(self.clock)
            self._count_work()
            if just_after(time) < self._ahead[0].outcome.time:
                return True
            self._commit(*self._ahead)
            if self.is_steady:
                return time <= just_after(self.time)
        return True

    def in_balance(self, fields: Fields, time: float) -> Fields:
        """Those of the state always are."""
        return fields

    def look(self, time: float) -> Fields:
        clock = self.clock
        if self._ahead is None or time <= just_after(clock.time):
            self._show(clock)
            self.maps.seen = self.maps.times
            return self.state
        whole, allowance = self._ahead[0], functools.partial(self._pacer.allowance, clock.time)
        part = self._coupling.part_of(clock, whole, time, allowance)
        if part is None:
            raise RunError(
                f"{self._coupling.keys[0]}: no value was found for {self._coupling.names[0]} at t = {time:.9g}. Make "
                "any switch in its exchange a ramp, or lower scheme.tolerance."
            )
        stop = whole.outcome.time if part.guess.lines is whole.guess.lines else time
        fields = self._lattice.run(clock, part.guess.lines, time, stop)
        self._lattice.note_range()
        self.maps.seen = self._lattice.seen
        self._show(part.outcome)
        return {name: fields[name] for name in self.state}

    def doubts(self) -> list[str]:
        return self._doubts.new(self.clock, max([*self.watch.highest.values(), 0.0]))
