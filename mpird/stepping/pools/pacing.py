"""How long each stretch is. A line's error goes as the square of that, and is found by how far off its first guess was.

All is decided from exact sums, and no output time counts. So no bit depends on the ranks, the outputs or a restart.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from mpird.errors import NotFiniteError, RunError
from mpird.methods.fixed import FixedStep
from mpird.methods.plan import Plan
from mpird.model import switches
from mpird.model.schedule import just_after
from mpird.stepping.fixed import split_time
from mpird.stepping.pools.coupling import Coupling, Stretch
from mpird.stepping.pools.standing import Standing

_MOST_STEPS = 256
# With a fixed step, a line may be off by this share of what its unknown changes in one step. That falls as Δx² does.
_SHARE_OF_A_STEP = 0.1
# The next stretch aims at the first share of the allowed error, and one above the second is taken back.
_AIM, _TOO_FAR = 0.5, 3.0
# A fixed step is cut into parts only for pools whose own kinetics go this far in it.
_QUICK = 0.05
# As shares of the time: the shortest stretch, and the one in which a failure of the lattice is taken to be its own.
_SHORTEST, _SHORTEST_TO_FAIL = 1e-10, 1e-4
# Under time.until, no stretch is a larger share of the time than this.
_BETWEEN_CHECKS = 0.25
_LEAST_TOLERANCE_IN_SINGLE = 1e-5
# A pool that stands in a divisor must come this near to 0, as a share of its peak, before it may pass through.
_NEAR_ZERO = 1e-9


class Pacer:
    """Every method is collective."""

    def __init__(self, plan: Plan, coupling: Coupling, natural: float) -> None:
        """`natural` is about the shortest time in which the lattice changes."""
        self._plan, self._coupling, self._natural = plan, coupling, natural
        solver = coupling.lattice.solver
        self._stride = solver.method.stride * plan.step if isinstance(solver.method, FixedStep) else 0.0
        self._tolerance = max(plan.tolerance, _LEAST_TOLERANCE_IN_SINGLE * (plan.dtype.itemsize == 4))

    def allowance(self, time: float, sizes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        if not self._stride:
            return self._tolerance * sizes
        step = self._plan.step
        in_a_step = step * np.maximum(np.abs(slopes), sizes / (time + step))
        return np.minimum(self._tolerance * sizes, np.maximum(_SHARE_OF_A_STEP * in_a_step, 1e-10 * sizes))

    def _end(self, standing: Standing, length: float) -> tuple[float, bool]:
        """On a fixed step, but never past a stimulus or a switch in a pool's own rate. Also whether that rate jumps."""
        now, stride, end = standing.time, self._stride, standing.time + length
        if stride:
            whole, rest = split_time(now, standing.origin, stride)
            count = 1 if rest else min(max(1, math.floor(length / stride + 1e-9)), _MOST_STEPS)
            on_step = standing.origin + (whole + count) * stride
            end = end if length < stride and now + 1.1 * length < on_step else on_step
        # What is left before a stimulus must not be lost in rounding.
        reach = just_after(end) if stride else end + 0.05 * length
        jump, mark = (
            math.inf if own is None else own.first_switch(just_after(switches.just_past(now)), reach)
            for own in (self._coupling.rates.jumps, self._coupling.rates.marks)
        )
        stimulus = self._plan.system.next_stimulus(standing.origin)
        if stimulus <= just_after(min(jump, mark, reach)):
            return stimulus, False
        first = min(jump, mark)
        return end if first > reach or (stride and just_after(first) >= end) else first, jump <= min(mark, reach)

    def _error(self, standing: Standing, stretch: Stretch, length: float) -> float:
        """An unknown that starts from nothing is as far off in a stretch of any length, so a short one is trusted.

        So is a sum that jumps, as a count of cells does.
        """
        trusted = max(
            1e-6 * min(self._plan.end or math.inf, 1e3 * self._natural), 0.1 * self._tolerance * standing.time
        )
        is_new = (np.array(standing.sizes) == 0) & (length <= max(trusted, self._stride))
        is_new[len(standing.pools) :] |= length <= trusted
        return float(np.where(is_new, 0, stretch.errors).max(initial=0))

    def _share_above_zero(self, standing: Standing, stretch: Stretch) -> float:
        """Of a stretch, if that takes a pool through 0 where its rates may have a pole just beyond. Otherwise 1."""
        before, after = np.array(standing.pools), np.array(stretch.outcome.pools)
        least = _NEAR_ZERO * np.array(standing.peaks[: len(before)]) + stretch.noise
        crosses = self._coupling.rates.is_wary & (before > least) & (after < -least)
        return float((before[crosses] / (before - after)[crosses]).min(initial=1))

    def _rounded(self, length: float) -> float:
        """To a few lengths in each octave, so that a small change in a parameter seldom changes any stretch."""
        fraction, exponent = math.frexp(length)
        return (
            length
            if length >= self._stride > 0
            else min(math.ldexp(math.floor(16 * fraction) / 16, exponent), self._plan.step)
        )

    def next_stretch(self, standing: Standing) -> tuple[Stretch, bool]:
        """With whether a pool's rate jumps at its end."""
        now, stride = standing.time, self._stride
        wanted, shortest = standing.length or stride or self._rounded(0.1 * self._natural), _SHORTEST * now
        allowance, most = functools.partial(self.allowance, now), 2.0 if stride else 4.0
        while True:
            end, does_jump = self._end(standing, wanted)
            length = end - now
            is_one_step, is_least = length < 1.5 * stride, length <= max(shortest, 1e-20 * self._natural)
            try:
                stretch = self._coupling.stretch(standing, end, allowance, not (is_one_step or is_least))
            except RunError:
                if is_one_step or length <= _SHORTEST_TO_FAIL * max(now, self._natural):
                    raise
                wanted, most = self._rounded(max(length / 4, stride)), 1.0
                continue
            if stretch is None and is_least:
                raise self._failure(self._coupling.culprit, now)
            if stretch is None:
                wanted, most = self._rounded(length / 4 if is_one_step else max(length / 4, stride)), 1.0
                continue
            may_cut = not (is_least or (is_one_step and self._plan.system.draws_at_each_step))
            if may_cut and (share := self._share_above_zero(standing, stretch)) < 1:
                wanted, most = self._rounded(length * max(0.8 * share, 0.1)), 1.0
                continue
            error = self._error(standing, stretch, length)
            least = 0.0 if stretch.pace * stride > _QUICK and not self._plan.system.draws_at_each_step else stride
            factor = math.sqrt(_AIM / max(error, 1e-9)) if standing.age or error < 1 else _AIM / error
            if error <= _TOO_FAR or (is_one_step and least) or (is_least and not standing.age):
                following = max(min(most * max(length, wanted), length * factor), least, 2 * shortest)
                following = min(following, _MOST_STEPS * stride or math.inf)
                if standing.settling:
                    following = min(following, max(length, _BETWEEN_CHECKS * end))
                return replace(stretch, outcome=replace(stretch.outcome, length=self._rounded(following))), does_jump
            if is_least:
                raise self._failure(int(stretch.errors.argmax()), now)
            wanted, most = self._rounded(max(length * max(factor, 0.01), least, 0.5 * shortest)), 1.0

    def _failure(self, unknown: int, time: float) -> NotFiniteError:
        name, key = self._coupling.names[unknown], self._coupling.keys[unknown]
        return NotFiniteError(
            f"{key}: {name} cannot be followed past t = {time:.9g}, however short the step. Likely cause: a solution "
            "that truly blows up, a division by zero, a root or log of a negative number, or a rate that jumps to and "
            "fro. Check the signs, and make any switch a ramp."
        )
