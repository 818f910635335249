"""The loop of `steady`: implicit Euler steps that grow until they are far longer than anything takes to settle.

Unlike Newton's method alone, such steps keep the totals that the equations conserve, and lead to the steady state that
the start is heading for. Where no disturbance can grow, the first step is already the longest.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpird.errors import RunError
from mpird.expressions.graph import Node
from mpird.expressions.parser import stream_of
from mpird.kernels.tiling import Tiling
from mpird.lattice.layout import Fields
from mpird.methods.method import Leg
from mpird.methods.steady import Steady
from mpird.model.sampling import sample
from mpird.multigrid.vectors import magnitudes
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.world import Communicator
from mpird.space.numbers import LAG
from mpird.stepping.solver import MOST_WORK_AT_ONCE, Solver
from mpird.stepping.solving.balances import EXACTLY
from mpird.stepping.solving.equations import Equations, Survey
from mpird.stepping.solving.growth import fastest_growth, growth_bound
from mpird.stepping.solving.newton import Newton, refuse_imbalance

# A long step is this many times the slowest time that the equations show. It is steady once such a step changes it by
# less than this share of scheme.tolerance.
_LONG, _STILL = 1e3, 1e-3
# A step that may hide a growing mode can change a species by this share of its size, and aims at the second.
_MOST_CHANGE, _USUAL_CHANGE = 0.5, 0.35
# A step need only be solved to this share of its own change, and a long one to the second.
_ROUGHLY, _CLOSELY = 1e-2, 1e-4
# A species that dies out is followed down to this share of its peak.
_REMNANT = 1e-6
# A solution that has not settled in so many steps is likely to oscillate. A leap may then find the state at its centre.
_PATIENT_STEPS, _STEPS_BETWEEN_LEAPS, _MOST_STEPS, _MOST_FAILURES = 300, 50, 2000, 24
_ADAPTIVE = 'scheme.method = "adaptive" and a time.end'


@dataclass(frozen=True)
class Progress:
    origin: float = 0.0
    steps: int = 0
    rejections: int = 0
    failures: int = 0
    """Since the last good step."""
    cycles: int = 0
    length: float = 0.0
    """Of the next step, or 0 if that is not yet known."""
    last_length: float = 0.0
    elapsed: float = 0.0
    change: float = 0.0
    """That the last step made, as a share of the values."""
    peaks: tuple[float, ...] = ()
    is_done: bool = False


class SteadySolver(Solver):
    """Its time is always 0. `approach` brings it to the steady state, whatever time it is asked for."""

    method: Steady
    clock: Progress

    def __init__(
        self, method: Steady, grid: ProcessGrid, communicator: Communicator, threads: int, tiling: Tiling | None
    ) -> None:
        super().__init__(method, grid, communicator, threads, tiling)
        self.clock, system = Progress(), self.plan.system
        self._unknowns = [name for name in system.names if name not in system.balances.static]
        self._transport = 1 / method.numbers[LAG] if any(one.moves for one in system.stepped) else 0.0
        self._is_stable: bool | None = None
        self._is_judged = False

    @functools.cached_property
    def _equations(self) -> Equations:
        return Equations(self.method, self.stepper, self.grid, self.communicator, self._unknowns, bounds_growth=True)

    @property
    def time(self) -> float:
        return 0.0

    @property
    def step(self) -> int:
        return self.clock.steps

    def step_at(self, time: float) -> int:
        return self.clock.steps

    def step_facts(self) -> dict[str, Any]:
        clock = self.clock
        facts = {"dt": None, "gamma": None, "stages": clock.cycles, "rejections": clock.rejections}
        return facts | {"steady": clock.is_done, "stable": self._is_stable}

    def resume(self, clock: dict[str, Any] | None = None) -> None:
        self.clock, self._is_stable, self._is_judged = Progress(**clock or {}), None, False

    def usual_leg(self) -> Leg | None:
        return self._equations.leg if self._unknowns else None

    def _fields_at(self, time: float) -> Fields:
        return self._buffers[0]

    def in_balance(self, fields: dict[str, np.ndarray], time: float) -> dict[str, np.ndarray]:
        return fields

    def approach(self, time: float, most_work: int = MOST_WORK_AT_ONCE, most_steps: float = math.inf) -> bool:
        if not self._unknowns:
            self.clock = replace(self.clock, is_done=True)
        if not self.clock.is_done:
            before = self._equations.cycles
            self._try_step()
            self.work += self._equations.cycles - before
            self.clock = replace(self.clock, cycles=self.clock.cycles + self._equations.cycles - before)
        return self.clock.is_done

    def _bound(self, survey: Survey) -> float:
        return growth_bound(survey.slopes, self._equations.names, self.method.space.balances, self._transport)

    def _slowest(self, survey: Survey) -> float:
        """The time that transport takes to cross the lattice, or else that of the fastest reaction."""
        if self._transport:
            return 6 * max(self.plan.lattice.shape) ** 2 / self._transport
        return 1 / (self._fastest(survey) or 1.0)

    @staticmethod
    def _fastest(survey: Survey) -> float:
        return max((abs(slope) for slope in survey.slopes.values() if abs(slope) < math.inf), default=0.0)

    def _try_step(self) -> None:
        equations, clock = self._equations, self.clock
        equations.load(self.state, self.domains.busy)
        before = equations.survey()
        bound, long = self._bound(before), _LONG * self._slowest(before)
        accuracy = EXACTLY * self.plan.tolerance
        # Where all disturbances decay there is no total to keep, and one step can leave as little as is allowed.
        safe = max(long, -10 / (accuracy * bound)) if bound < 0 else min(long, 0.1 / bound if bound else math.inf)
        length = clock.length if clock.failures else max(clock.length, safe)
        tries = clock.steps + clock.rejections
        is_leap = tries >= _PATIENT_STEPS and tries % _STEPS_BETWEEN_LEAPS == 0 and length < long
        length = long if is_leap else length
        equations.base[...] = equations.values
        equations.set_pace(1 / length)
        is_final = -bound * length * accuracy > 1
        reduction = 0.0 if is_final else _CLOSELY if length >= long else _ROUGHLY
        # Beside a reaction that is far faster than the step, rounding spoils the first correction of the totals.
        conserving = (bound >= 0) * (1 + (length * self._fastest(before) > 1e8))
        if not Newton(equations).solve(accuracy, reduction, conserving, is_step=True):
            self._reject(
                clock.length if is_leap else min(length, long) / (8 if clock.failures or length < long else 1e3)
            )
            return
        after = equations.survey()
        peaks = np.maximum(np.maximum(before.sizes, after.sizes), clock.peaks or 0)
        scales = np.maximum(np.maximum(before.sizes, after.sizes), _REMNANT * np.maximum(peaks, after.reach))
        changes = magnitudes(equations.values - equations.base, self.communicator) / (scales + 1e-300)
        # A species in balance jumps to it in a step of any length.
        change = max(
            (
                own
                for name, own in zip(equations.names, changes.tolist(), strict=True)
                if name not in self.method.space.balances
            ),
            default=0.0,
        )
        is_safe = is_leap or length * max(bound, self._bound(after)) <= 0.5
        if not (is_safe or change <= _MOST_CHANGE):
            self._reject(length / 4)
            return
        refuse_imbalance(equations, "in the steady state")
        equations.store(self.state, self.domains.busy)
        is_done = length >= long and float(changes.max()) <= _STILL * self.plan.tolerance
        is_done |= is_final and -self._bound(after) * length * accuracy > 1
        following = length * self._stretch(length, change, length >= long, is_safe)
        self.clock = replace(
            clock, steps=clock.steps + 1, failures=0, length=following, last_length=length, change=change,
            elapsed=clock.elapsed + length, peaks=tuple(peaks.tolist()), is_done=is_done,
        )  # fmt: skip
        if is_done:
            self._note_range(after)
        elif (
            (length > (1e5 if change > 0.9 else 1e12) * long and bound >= 0)
            or length < 1e-14 * clock.elapsed
            or tries >= _MOST_STEPS
        ):
            self._refuse_restless(equations.names[int(changes.argmax())], length >= long)

    def _stretch(self, length: float, change: float, is_long: bool, is_safe: bool) -> float:
        """How much longer the next step is. A step multiplies the rate of change by 1/(1 − h g), if that grows at g."""
        clock = self.clock
        ratio = change / clock.change if clock.change else 1.0
        rise = ratio * clock.last_length / length
        if is_long and ratio < 0.03:
            # It is long enough, and a longer one would only magnify rounding.
            factor = 1.0
        elif change <= _STILL * self.plan.tolerance or (is_long and (is_safe or rise < 1)):
            factor = 100.0
        elif rise > 1.05 and not is_safe:
            factor = min(2.0, 0.5 / (1 - 1 / rise))
        else:
            factor = 8.0 if ratio < 1 / 3 and not clock.failures else 2.0
        return factor if is_safe or not change else min(factor, _USUAL_CHANGE / change)

    def _reject(self, length: float) -> None:
        clock = self.clock
        self.clock = replace(clock, rejections=clock.rejections + 1, failures=clock.failures + 1, length=length)
        is_hopeless = clock.failures >= _MOST_FAILURES or length < 1e-14 * clock.elapsed
        if is_hopeless or clock.steps + clock.rejections >= _MOST_STEPS:
            raise RunError(
                f"scheme.method: no steady state was found, as step {clock.steps + 1} towards one has no solution near "
                "by, however short it is. A rate may jump or be infinite there, a balance may have no solution, or the "
                f"solution may blow up. Make a switch a ramp, or watch it with {_ADAPTIVE}."
            )

    def _refuse_restless(self, name: str, is_long: bool) -> None:
        if is_long:
            raise RunError(
                f"scheme.method: there is no steady state, as {name} goes on changing in the longest steps. More of "
                "it is made than removed, or the other way round. Give it a sink, or a wall with a `value`."
            )
        raise RunError(
            f"scheme.method: no steady state was found in {self.step} steps, as {name} keeps moving. It may oscillate, "
            f"travel or grow without end. Watch it with {_ADAPTIVE}."
        )

    def _note_range(self, survey: Survey) -> None:
        ends = dict(zip(self._equations.names, zip(survey.highest, -survey.lowest, strict=True), strict=True))
        self.watch.note_range(*zip(*(ends.get(name, (0.0, 0.0)) for name in self.plan.system.names), strict=True))
        self.watch.check_roots(self.state, 0.0)

    def _disturbance(self, scales: np.ndarray) -> np.ndarray:
        """Random in each cell, and the same on any ranks."""
        equations, vector = self._equations, np.zeros_like(self._equations.values)
        for name, cells, scale in zip(equations.names, equations.cells_of(vector), scales, strict=True):
            graph, live = Node("random", detail=stream_of(f"species.{name}.disturbance")), self.domains.live(name)
            for slab, (values,) in sample([graph], self.plan.system, self.plan.lattice, self.block):
                cells[slab.within(self.block)] = (values - 0.25) * scale * (name not in self.method.space.balances)
            cells *= 1 if live is None else live != 0
        return vector

    def doubts(self) -> list[str]:
        if self._is_judged or not (self.clock.is_done and self.plan.system.stepped):
            return []
        equations, self._is_judged = self._equations, True
        equations.load(self.state, self.domains.busy)
        survey = equations.survey()
        rate: complex | None = 0j
        if (bound := self._bound(survey)) > 0:
            # A species that has died out may come back, in whatever units it has.
            sizes = np.maximum(survey.sizes, _REMNANT * np.maximum(self.clock.peaks, survey.reach))
            scales = np.where(sizes > 0, sizes, min(sizes[sizes > 0], default=1.0))
            rate = fastest_growth(equations, scales, self._disturbance(scales), bound, 10 * self._slowest(survey))
        self._is_stable = None if rate is None else not rate
        if rate is None:
            return [f"it could not be told whether the steady state is stable. Disturb it, and run with {_ADAPTIVE}."]
        swings = f", and swings with a period of about {2 * math.pi / abs(rate.imag):.3g}" if rate.imag else ""
        return [
            f"the steady state is unstable: a small disturbance grows at a rate of about {rate.real:.3g}{swings}. So "
            f"it would not be seen for long. To find what follows, disturb the start and run with {_ADAPTIVE}."
        ] * bool(rate)
