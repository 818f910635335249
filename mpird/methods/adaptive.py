"""Steps that follow the error: a Runge-Kutta-Chebyshev method for du/dt = F(u, t), fluxes and kinetics together.

A step from Y_0 is one FIRST stage, many MIDDLE ones, and a LAST that judges the result. Y_0 stays in kept fields, so
that the step can be taken back, and so that a BETWEEN stage can give any time within it.

Where the kinetics are so stiff that they would set the number of stages, each stage uses (I − θJ)⁻¹ (F + θ ∂f/∂t) in
place of F, with the kinetics' Jacobian J. That slows every faster reaction to the rate 1/θ, with θ far below the step.
It leaves steady states, conserved sums and the slow reactions as they are, to within θ.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.expressions.graph import ONE, ZERO, Node, symbols, total, walk, where
from mpird.expressions.linear import Shifted, elimination_order
from mpird.methods.chebyshev import coefficients, stages_for
from mpird.methods.continuous import Continuous
from mpird.methods.kinetics.rates import Vector, moved, size
from mpird.methods.method import Leg
from mpird.methods.plan import Plan
from mpird.model.system import System
from mpird.space.cells import Stage, keep, kept, peak, previous
from mpird.space.numbers import NEXT, START, number

FIRST, MIDDLE, LAST, BETWEEN = range(4)
_LENGTH, _LAG, _SHARE = number("length"), number("lag"), number("share")
_CURRENT, _PREVIOUS, _SLOPE, _FIRST_SLOPE = map(number, ("current", "previous", "slope", "first_slope"))
# The parts of the kept fields. A bend is the length of the step times the slope at one end, less the step's change.
# Until the last stage, the first bend's place holds that slope itself.
START_PART, FIRST_BEND, LAST_BEND = range(3)
_FEWEST_STEPS = 100
_LEAST_STIFF_COST = 3
_ROUNDING = 8 * float(np.finfo(float).eps)


class Step(NamedTuple):
    length: float
    stages: int
    lag: float
    """θ, or 0 for explicit kinetics."""

    @property
    def is_implicit(self) -> bool:
        """Such a step has no Chebyshev stages. `implicit/sdirk.py` has its method."""
        return not self.stages


class Findings(NamedTuple):
    """What the last stage reports of each species, as the largest value in any cell."""

    errors: list[float]
    highest: list[float]
    deepest: list[float]
    """Minus the lowest value."""
    rates: list[float]
    changes: list[float]
    stiffness: list[float]
    """An estimate of the kinetics' fastest rate."""
    pole_approach: float
    emptying: float
    crossing: float
    negative: float
    largest: float
    """These four are the `TransportRates`, over all species."""

    @classmethod
    def of(cls, peaks: list[float]) -> "Findings":
        count = (len(peaks) - 5) // 6
        errors, highest, deepest, rates, changes, stiffness = (peaks[n * count : (n + 1) * count] for n in range(6))
        return cls(errors, highest, deepest, rates, changes, stiffness, *peaks[-5:])


@functools.lru_cache(maxsize=256)
def _stage_order(stages: int) -> np.ndarray:
    return np.repeat([[FIRST], [MIDDLE], [LAST]], [1, stages - 1, 1], axis=0)


class Adaptive(Continuous):
    kept_parts = 3

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.fastest_fluxes = self.space.fastest_rates
        self._numbers = self.numbers | {_SHARE: 0.0}
        self._numbers |= {self._fastest(n): rate for n, rate in enumerate(self.fastest_fluxes)}
        self.uses_time = any("t" in symbols(*graphs) for graphs in plan.system.ongoing.values())
        self._stages = functools.cache(lambda is_stiff: self.local_balances.beside(self._make_stages(is_stiff)))

    @classmethod
    def refuse(cls, config: Config, system: System) -> None:
        super().refuse(config, system)
        if config.time.steps is not None:
            raise InputError("time.steps: adaptive has no fixed step to count. Give time.end.")

    def described(self) -> dict[str, str]:
        plan = self.plan
        longest = f", and is at most {plan.step:.9g}" if math.isfinite(plan.step) else ""
        return {
            "scheme": f"adaptive, N = {plan.N}, {self.precision}",
            "Δt (dt)": f"follows a tolerance of {plan.tolerance:g} to t = {plan.end:.9g}{longest}",
        }

    @property
    def stiff_cost(self) -> float:
        """About how many explicit stages a stiff one costs. In a dense network, that grows as its size squared."""
        products = elimination_order(self.kinetics.slopes)[1]
        return max(_LEAST_STIFF_COST, products / len(walk(self.kinetics.rates)))

    def _kept(self, part: int) -> range:
        count = len(self.kinetics.names)
        return range(part * count, (part + 1) * count)

    def _free(self, values: Vector) -> Vector:
        """The values where a species is free to change, and 0 where it is held, in balance, or does not live."""
        pairs = zip(self.kinetics.names, values, strict=True)
        return [ZERO if name in self.space.balances else self.space.where_free(name, v, START) for name, v in pairs]

    def _slopes(self, is_stiff: bool) -> Vector:
        """F(u, t) in each cell, or for stiff kinetics (I − θJ)⁻¹ (F + θ ∂f/∂t)."""
        values, rates = self.space.before(), zip(self.kinetics.names, self.rates(), strict=True)
        slopes = [ZERO if name in self.space.balances else rate for name, rate in rates]
        if not is_stiff:
            return slopes
        columns = map(self._free, map(list, zip(*self.kinetics.jacobian(values, START), strict=True)))
        matrix = Shifted([list(row) for row in zip(*columns, strict=True)], _LAG)
        ahead = zip(self.kinetics.names, moved(slopes, _LAG, self.kinetics.drift(values, START)), strict=True)
        return matrix.solve([self.space.held_rate(name, slope, START) for name, slope in ahead])

    def _last_stage(self, slopes: Vector, is_stiff: bool) -> Stage:
        """The stage that judges a step from u₀ to u₁, and reports the `Findings`.

        The error is estimated as 0.4 |h F(u₀) + h F(u₁) − 2 (u₁ − u₀)|, which is 0.8 times the step's distance from the
        trapezoidal rule (Sommeijer, Shampine and Verwer). The kinetics' fastest rate is estimated, row by row of their
        Jacobian, as |J_nn| + Σ √|J_nm J_mn|.
        """
        values, starts = self.space.before(), [*map(kept, self._kept(START_PART))]
        jacobian = self.kinetics.jacobian(values, START)
        # A cell on a wall may be held at the very pole.
        freedoms = (self.space.walls.freedom(name, True) for name in self.kinetics.names)
        inside = math.prod(freedoms, start=self.space.inside)
        transport = self.space.transport_rates or (ZERO,) * 4
        changes = [value - start for value, start in zip(values, starts, strict=True)]
        first, last = (
            self._free([_LENGTH * slope - change for slope, change in zip(own, changes, strict=True)])
            for own in ([*map(kept, self._kept(FIRST_BEND))], slopes)
        )
        errors, stiffness = [], []
        for n, (row, value, fluxes) in enumerate(zip(jacobian, values, self.space.rate_fluxes, strict=True)):
            # The estimate is not held to less than the rounding in the terms of the slope.
            terms = total(size(entry * other) for entry, other in zip(row, values, strict=True))
            terms = terms / (1 + _LAG * size(row[n])) if is_stiff else terms
            terms = terms + (self._fastest(n) + 2 * transport[0]) * size(value) if fluxes else terms
            errors.append(0.4 * size(first[n] + last[n]) - _ROUNDING * (_LENGTH * terms + size(value)))
            # Only products of opposite entries are free of the species' units.
            pairs = (entry * jacobian[m][n] for m, entry in enumerate(row) if m != n)
            stiffness.append(size(row[n]) + total(Node("sqrt", size(pair)) for pair in pairs if pair is not ZERO))
        named, pole = (
            list(zip(self.kinetics.names, values, strict=True)),
            self.kinetics.pole_approach(starts, values, START, START),
        )
        findings = [
            *self._free(errors),
            *(self.space.within(name, value, -math.inf) for name, value in named),
            *(self.space.within(name, -value, -math.inf) for name, value in named),
            *self._free([*map(size, slopes)]),
            *map(size, changes),
            *self._free(stiffness),
            pole if inside is ONE else where(inside, pole, -math.inf),
            *transport,
        ]
        bends = zip((*self._kept(FIRST_BEND), *self._kept(LAST_BEND)), (*first, *last), strict=True)
        return (*self.space.stage(values), *(keep(*bend) for bend in bends), *map(peak, range(len(findings)), findings))

    @staticmethod
    def _fastest(species: int) -> Node:
        return number(f"fastest.{species}")

    def _make_stages(self, is_stiff: bool) -> tuple[Stage, ...]:
        """The stages FIRST, MIDDLE, LAST and BETWEEN. `Coefficients` has the formula of the first two."""
        space, values, slopes = self.space, self.space.before(), self._slopes(is_stiff)
        starts, firsts, lasts = ([*map(kept, self._kept(part))] for part in range(3))
        earlier = [previous(field) for field in space.field_of.values()]
        middle = [
            start + (_CURRENT * (now - start) + (_PREVIOUS * (old - start) + _FIRST_SLOPE * first) + _SLOPE * slope)
            for start, now, old, first, slope in zip(starts, values, earlier, firsts, slopes, strict=True)
        ]
        # Hermite's cubic through both ends of the step.
        between = [
            start + _SHARE * (now - start + (1 - _SHARE) * ((1 - _SHARE) * first - _SHARE * last))
            for start, now, first, last in zip(starts, values, firsts, lasts, strict=True)
        ]
        keeping = map(keep, (*self._kept(START_PART), *self._kept(FIRST_BEND)), (*values, *slopes))
        return (
            (*space.stage(space.constrained(moved(values, _SLOPE, slopes), NEXT)), *keeping),
            space.stage(space.constrained(middle, NEXT)),
            self._last_stage(slopes, is_stiff),
            space.stage(space.constrained(between, NEXT)),
        )

    def leg(self, step: Step, levels: range, time: float, limits: tuple[float, float]) -> tuple[Leg, np.ndarray]:
        """Some levels of a step from `time`, with the stage that each is. Expressions see no time outside `limits`."""
        weights, rows = coefficients(step.stages), slice(levels.start, levels.stop + 1)
        numbers = self._numbers.copy()
        if self.uses_time:
            times = time + step.length * weights.times[levels.start : levels.stop + 2]
            times = np.maximum(np.minimum(times, limits[1]), limits[0])
            numbers[START], numbers[NEXT] = times[:-1], times[1:]
        numbers[_LENGTH], numbers[_LAG] = step.length, step.lag
        numbers[_CURRENT], numbers[_PREVIOUS] = weights.current[rows], weights.previous[rows]
        numbers[_SLOPE] = step.length * weights.slope[rows]
        numbers[_FIRST_SLOPE] = step.length * weights.first_slope[rows]
        order = self.local_balances.order(_stage_order(step.stages)[levels.start : levels.stop], BETWEEN + 1)
        return Leg(self._stages(step.lag > 0), numbers), order

    def between(self, time: float, share: float) -> Leg:
        """For the stage BETWEEN: the solution at a time that is some share of the way through the last step."""
        unused = dict.fromkeys((_LENGTH, _CURRENT, _PREVIOUS, _SLOPE, _FIRST_SLOPE), 0.0)
        return Leg(self._stages(False), self._numbers | unused | {START: time, NEXT: time, _SHARE: share})

    def report(self, time: float) -> tuple[Leg, np.ndarray]:
        """The LAST stage by itself, which gives the `Findings` of a step that was taken in another way."""
        return Leg(self._stages(False), self.between(time, 0.0).numbers), np.array([[LAST]])

    def usual_legs(self) -> list[Leg]:
        return [self.between(0.0, 0.0)]

    def expected_levels(self) -> float:
        """The steps are not known beforehand, so this is a low guess: s ≈ √(h λ/0.65) stages in each of a hundred."""
        return _FEWEST_STEPS * (1 + stages_for(self.plan.end / _FEWEST_STEPS * max(self.fastest_fluxes)))
