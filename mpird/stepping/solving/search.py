"""One search for a steady state: implicit Euler steps that grow until they are far longer than it takes to settle.

Unlike Newton's method alone, such steps keep the totals that the equations conserve, and roughly follow the way that
the solution would go. Where that way cannot matter, the first step is already the longest.
"""

import math
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from mpird.errors import RunError
from mpird.multigrid.vectors import magnitudes
from mpird.stepping.solving.balances import EXACTLY
from mpird.stepping.solving.equations import Equations, Survey
from mpird.stepping.solving.growth import growth_bound
from mpird.stepping.solving.implicit_step import ImplicitStep
from mpird.stepping.solving.newton import Newton, refuse_imbalance

# The first search is as quick as it can be. The second takes other steps, and the third follows the true way.
QUICK, OTHER, FAITHFUL = range(3)
# A long step is this many times the slowest time that the equations show. The solution is steady once such a step
# changes it by less than this share of scheme.tolerance, and one that is so much longer again would hardly do so.
_LONG, _STILL, _FAR_LONGER = 1e3, 1e-3, 1e7
# A step that may hide a growing mode can change a species by this share of its size, and aims at the second.
_MOST_CHANGE, _USUAL_CHANGE = 0.5, 0.35
# A step need only be solved to this share of its own change, and a long one to the second.
_ROUGHLY, _CLOSELY = 1e-2, 1e-4
# A species that dies out is followed down to this share of its peak.
REMNANT = 1e-6
# A solution that has not settled in so many steps is likely to oscillate. A leap may then find the state at its centre.
_PATIENT_STEPS, _STEPS_BETWEEN_LEAPS, MOST_STEPS, _MOST_FAILURES = 300, 50, 2000, 24
# Long steps, each a hundred times the last, that multiply a species tenfold so many times in a row show that it has no
# end.
_MOST_SWELLINGS = 5
# A rate has a cliff if its slope falls by this factor between 0 and a remnant.
_CLIFF = 100
ADAPTIVE = 'scheme.method = "adaptive" and a time.end'


@dataclass(frozen=True)
class Progress:
    """Where one search stands."""

    kind: int = QUICK
    tries: int = 0
    failures: int = 0
    """Since the last good step."""
    length: float = 0.0
    """Of the next step, or 0 if that is not yet known."""
    last_length: float = 0.0
    elapsed: float = 0.0
    change: float = 0.0
    """That the last step made, as a share of the values."""
    swellings: int = 0
    long_failures: int = 0
    peaks: tuple[float, ...] = ()
    has_jumped: bool = False
    """Whether the first step was known to lead to the right state."""
    is_done: bool = False


class Search:
    """Its methods are collective, and work on the equations' guess."""

    def __init__(self, equations: Equations, transport: float) -> None:
        """`transport` is the lattice's fastest rate of it."""
        self._equations, self._transport, self._plan = equations, transport, equations.plan
        system = self._plan.system
        self._is_stepped = np.array([not system.named(name).is_balanced for name in equations.names])
        self._accuracy, self._implicit = EXACTLY * self._plan.tolerance, ImplicitStep(equations)

    def bound(self, survey: Survey) -> float:
        """On the rate of any growth."""
        return growth_bound(survey.slopes, self._equations.names, self._plan.system, self._transport)

    def slowest(self, survey: Survey) -> float:
        """The time that transport takes to cross the lattice, or else that of the fastest reaction."""
        if self._transport:
            return 6 * max(self._plan.lattice.shape) ** 2 / self._transport
        return 1 / (self._fastest(survey) or 1.0)

    @staticmethod
    def _fastest(survey: Survey) -> float:
        return max((abs(slope) for slope in survey.slopes.values() if abs(slope) < math.inf), default=0.0)

    def scales(self, progress: Progress, *surveys: Survey) -> np.ndarray:
        """What each species' changes are set against."""
        sizes = surveys[-1].with_inherited(np.max([survey.sizes for survey in surveys], axis=0))
        return np.maximum(sizes, REMNANT * np.maximum(progress.peaks or 0, surveys[-1].reach)) + 1e-200

    def _first_length(self, progress: Progress, survey: Survey, may_jump: bool) -> float:
        bound, slowest = self.bound(survey), self.slowest(survey)
        if may_jump:
            # Where all disturbances decay, one step can leave as little as is allowed.
            return max(_LONG * slowest, -10 / (self._accuracy * bound) if bound < 0 else 0.0)
        shortest = 1 / max(self._fastest(survey), bound, 10 / slowest)
        return shortest * (0.1, 0.03, 1e-3)[progress.kind]

    def _may_jump(self, progress: Progress, survey: Survey) -> bool:
        """Linear equations have one steady state for given totals. So has one species in which nothing can grow."""
        is_lone = len(self._equations.names) == 1 and self.bound(survey) <= 0
        return progress.kind == QUICK and not progress.tries and (self._equations.is_affine or is_lone)

    def _grows_between(self, *surveys: Survey) -> bool:
        """Whether a lone species could grow at any value that it may have had on the way."""
        equations, found = self._equations, self._equations.values.copy()
        low, high = min(one.lowest[0] for one in surveys), max(one.highest[0] for one in surveys)
        bounds = []
        for share in (0.1, 0.3, 0.5, 0.7, 0.9):
            equations.cells_of(equations.values)[...] = low + share * (high - low)
            bounds.append(self.bound(equations.survey()))
        equations.values[...] = found
        return max(bounds) > 0

    def _solved(self, length: float, survey: Survey, is_final: bool) -> bool:
        equations = self._equations
        equations.base[...] = equations.values
        equations.set_pace(1 / length)
        reduction = 0.0 if is_final else _CLOSELY if length >= _LONG * self.slowest(survey) else _ROUGHLY
        # If all decays, there is no total to keep. Beside a reaction that is far faster than the step, rounding spoils
        # the first correction of the totals.
        conserving = (self.bound(survey) >= 0) * (1 + (length * self._fastest(survey) > 1e8))
        return Newton(equations).solve(self._accuracy, reduction, conserving, is_step=True)

    def refuse_cliffs(self) -> None:
        """A rate like u/(K + u) with a tiny K pins a cell at 0 in Newton's model, however much flows in. Corrections
        are then small far from the root."""
        equations = self._equations
        if equations.is_affine:
            return
        survey, kept = equations.survey(), equations.values.copy()
        for row in np.flatnonzero(survey.lowest <= REMNANT * survey.sizes):
            pulls, least = [], REMNANT * survey.sizes[row]
            for value in (0.0, least):
                equations.cells_of(equations.values)[row] = value
                pulls.append(equations.survey().pulls[row])
            equations.values[...] = kept
            if _CLIFF * pulls[1] < pulls[0] < 1e40 * pulls[1]:
                name = equations.names[row]
                raise RunError(
                    f"scheme.method: no steady state can be solved for, as a rate changes too sharply where {name} "
                    f"runs out, like {name}/(K + {name}) with a tiny K. Raise that to about {10 * least:.1g}."
                )

    def step(self, progress: Progress) -> Progress:
        """Try one. If that leaves `failures`, the guess is spoilt."""
        equations, before = self._equations, self._equations.survey()
        bound, long, is_jump = self.bound(before), _LONG * self.slowest(before), self._may_jump(progress, before)
        length = progress.length or self._first_length(progress, before, is_jump)
        progress = replace(progress, tries=progress.tries + 1)
        if progress.kind == FAITHFUL and length < long and not 0 < progress.change < _STILL * self._plan.tolerance:
            return self._faithful_step(progress, before, length)
        is_leap = progress.tries >= _PATIENT_STEPS and progress.tries % _STEPS_BETWEEN_LEAPS == 0 and length < long
        length = long if is_leap else length
        is_final = -bound * length * self._accuracy > 1
        if not self._solved(length, before, is_final):
            progress = replace(progress, long_failures=progress.long_failures + (length > 8 * long))
            return self._failed(progress, progress.length if is_leap else 0.0 if is_jump else length / 8)
        after = equations.survey()
        changes = magnitudes(equations.values - equations.base, equations.communicator)
        changes /= self.scales(progress, before, after)
        # A species in balance jumps to it in a step of any length.
        change = float(changes.max(initial=0, where=self._is_stepped))
        is_safe = is_leap or equations.is_affine or length * max(bound, self.bound(after)) <= 0.5
        if is_jump and not (equations.is_affine or (is_safe and not self._grows_between(before, after))):
            return self._failed(progress, 0.0)
        if not (is_safe or change <= _MOST_CHANGE):
            return self._failed(progress, length / 4)
        refuse_imbalance(equations, "in the steady state")
        following = length * self._stretch(progress, length, change, length >= long, is_safe)
        progress = self._taken(
            replace(progress, has_jumped=progress.has_jumped or is_jump), length, change, before, after
        )
        progress = replace(
            progress, length=following, swellings=(progress.swellings + 1) * (length >= long and change > 0.9)
        )
        # What is left is a share of the values before, so they must not have been far larger.
        if is_final and -self.bound(after) * length * self._accuracy > 1 and (after.sizes >= 0.1 * before.sizes).all():
            return replace(progress, is_done=True)
        if length >= long and changes.max() <= _STILL * self._plan.tolerance:
            is_drifting = self._drifts(progress, after, _FAR_LONGER * length)
            return replace(progress, length=_FAR_LONGER * length, is_done=not is_drifting)
        if progress.swellings > _MOST_SWELLINGS or following > 1e100 * long or progress.tries >= MOST_STEPS:
            self._refuse_restless(progress, equations.names[int(changes.argmax())], length >= long)
        return progress

    def _drifts(self, progress: Progress, survey: Survey, length: float) -> bool:
        """Whether a far longer step would still change something, beyond the rounding that it magnifies."""
        equations = self._equations
        equations.base[...] = equations.values
        equations.set_pace(1 / length)
        equations.linearise()
        changes = magnitudes(equations.correction(), equations.communicator) / self.scales(progress, survey)
        return bool(max(1e-4, 1e-13 * length * self._fastest(survey)) < changes.max() < math.inf)

    def _faithful_step(self, progress: Progress, before: Survey, length: float) -> Progress:
        """As `adaptive` takes it, so that it meets scheme.tolerance."""
        equations, start, accuracy = self._equations, self._equations.values.copy(), 0.3 * self._plan.tolerance
        scales = dict(zip(equations.names, self.scales(progress, before).tolist(), strict=True))
        if not (outcome := self._implicit.take(length, lambda _: 0.0, scales, accuracy)):
            return self._failed(progress, length / 8)
        after = equations.survey()
        sizes = self.scales(progress, before, after)
        error = max(
            1e-9, float((np.array([outcome.errors[name] for name in equations.names]) / sizes).max()) / accuracy
        )
        following = length * min(5.0, max(0.1, 0.85 / math.sqrt(math.sqrt(error))))
        if error > 1:
            return self._failed(progress, following)
        # A step that changes next to nothing ends this stretch, but only once it is long enough to tell.
        change = float((magnitudes(equations.values - start, equations.communicator) / sizes).max())
        progress = self._taken(progress, length, change if length > self.slowest(after) else 1.0, before, after)
        if progress.tries >= MOST_STEPS:
            self._refuse_restless(progress, "the solution", False)
        return replace(progress, length=following)

    @staticmethod
    def _taken(progress: Progress, length: float, change: float, before: Survey, after: Survey) -> Progress:
        peaks = tuple(np.maximum(np.maximum(before.sizes, after.sizes), progress.peaks or 0).tolist())
        return replace(
            progress, failures=0, last_length=length, change=change, elapsed=progress.elapsed + length, peaks=peaks
        )

    def _stretch(self, progress: Progress, length: float, change: float, is_long: bool, is_safe: bool) -> float:
        """How much longer the next step is. A step multiplies the rate of change by 1/(1 − h g), if that grows at g."""
        ratio = change / progress.change if progress.change else 1.0
        rise, caution = ratio * progress.last_length / length, 0.7 if progress.kind == OTHER else 1.0
        if is_long and ratio < 0.03:
            # It is long enough, and a longer one would only magnify rounding.
            return 1.0
        if change <= _STILL * self._plan.tolerance or (is_long and (is_safe or rise < 1)):
            factor = 100.0
        elif rise > 1.05 and not is_safe:
            factor = min(2.0, caution * 0.5 / (1 - 1 / rise))
        else:
            factor = caution * (2.0 if progress.failures else 8.0 if ratio < 1 / 3 else 4.0 if is_safe else 2.0)
        return factor if is_safe or not change else min(factor, caution * _USUAL_CHANGE / change)

    def _failed(self, progress: Progress, length: float) -> Progress:
        """A length of 0 is to be found anew."""
        if progress.swellings > 2:
            # Values have grown so far that their differences are lost in rounding.
            self._refuse_restless(progress, "the solution", True)
        if progress.long_failures > _MOST_FAILURES // 2:
            raise RunError(
                "scheme.method: no steady state was found, as something still changes so slowly that rounding hides "
                "where it leads. Raise its rate, which need only stay far below the others."
            )
        if progress.failures >= _MOST_FAILURES or 0 < length < 1e-14 * progress.elapsed or progress.tries >= MOST_STEPS:
            raise RunError(
                "scheme.method: no steady state was found, as a step towards one has no solution near by, however "
                "short it is. A rate may jump or be infinite there, a balance may have no solution, or the solution "
                f"may blow up. Make a switch a ramp, or watch it with {ADAPTIVE}."
            )
        return replace(progress, failures=progress.failures + 1, length=length)

    @staticmethod
    def _refuse_restless(progress: Progress, name: str, is_long: bool) -> NoReturn:
        if is_long and progress.swellings:
            raise RunError(
                f"scheme.method: there is no steady state, as {name} goes on changing in the longest steps. More of "
                "it is made than removed, or the other way round. Give it a sink, or a wall with a `value`."
            )
        raise RunError(
            f"scheme.method: no steady state was found in {progress.tries} steps, as {name} keeps moving. It may "
            f"oscillate, travel or grow without end. Watch it with {ADAPTIVE}."
        )
