"""From a guess to the root of some `Equations`.

A correction is about the error that is left, in each species' own units, so its size is what decides. Near the root,
corrections are mixed by Anderson's method as they come. Far from it, that solves for Newton's step, which is then
shortened until it does no harm.
"""

import math

import numpy as np

from mpird.errors import RunError
from mpird.multigrid.krylov import Result, Trial, accelerated, size_of
from mpird.multigrid.vectors import magnitudes
from mpird.parallel.agreement import any_of
from mpird.stepping.solving.equations import Equations, Survey

# Rounding hides errors below this share of a species' size.
ROUNDING = 1e-14
# A solve that can get no further is done if its corrections are below this share of the values, as rounding may be why.
_STALLED = 1e-11
# The trials that Anderson's method remembers at first, and at most after it has stalled.
MEMORY, _LONGEST_MEMORY = 5, 40
# Below this share of the values, a correction is taken as near. Above the second, the model is taken anew after it.
_NEAR, _FAR = 0.1, 0.3
# Newton's step is solved for to the first share of itself. Differences are over the second to the third of the values.
_FORCING, _DIFFERENCE, _LARGEST_DIFFERENCE = 0.1, 1e-10, 1e-4
_MOST_ITERATIONS, _MOST_IN_A_STEP, _MOST_HALVINGS, _MOST_STALLS = 100, 30, 12, 4
# A species counts as positive if it dips below 0 by less than this share of its size, as after a rough solve.
_DIP = 1e-2
_NOTHING = 1e-200


class Newton:
    """Every method is collective, and gives whether it has found the root. That is then the equations' guess.

    Nothing is carried from one solve to the next, so a restart gets the same bits.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, self._communicator = equations, equations.communicator
        self._contraction = math.inf
        self.left = math.inf
        """The last correction, as a share of the values."""

    def mixed(self, first: Trial, scales: np.ndarray, aim: float, delta: float, memory: int) -> Result:
        def correction_at(change: np.ndarray) -> np.ndarray:
            return self._equations.correction(change, delta)

        return accelerated(correction_at, first, scales, aim, memory, self._communicator)

    def conserve(self, passes: int = 1) -> None:
        """Bring the totals back to the base's. A direct solve has been one such pass."""
        for _ in range(passes - self._equations.is_direct):
            self._equations.values += self._equations.correction(conserves=True)

    def linearise(self) -> Survey:
        self._contraction = math.inf
        survey = self._equations.linearise()
        self._equations.centre(self._equations.values)
        return survey

    def refine(self, allowed: np.ndarray, accuracy: float) -> bool:
        """From a good guess, with the model as it is, to errors that are `allowed` or a share of the first one."""
        equations = self._equations
        for attempt in range(3):
            first = equations.correction()
            sizes = magnitudes(first, self._communicator)
            if not np.isfinite(sizes).all():
                return False
            allowed = np.maximum(allowed, accuracy * sizes + _NOTHING)
            size = float((sizes / allowed).max())
            if size <= 1 or size * self._contraction <= 1:
                equations.values += first
                return True
            result = self.mixed(Trial(first, first, size), allowed, 1, 1.0, MEMORY << attempt)
            equations.values += result.change
            if result.left <= 1:
                # With a model that is nearly exact, the next solves can trust their first correction.
                self._contraction = 10 * result.left / size if result.trials == 1 and equations.is_direct else math.inf
                return True
            # A species that has only now appeared is then given a size to be judged by.
            widened = np.maximum(allowed, accuracy * magnitudes(result.change, self._communicator))
            if result.left > 0.5 * size and (widened < 2 * allowed).all():
                return False
            allowed = widened
        return False

    def solve(self, accuracy: float, reduction: float = 0.0, conserving: int = 0, is_step: bool = False) -> bool:
        """From any guess, to a share of each species' range, or else to a share of the first error.

        `conserving` is as for `conserve`. A step is given up sooner, as a shorter one can take its place.
        """
        return _Search(self, self._equations, accuracy, reduction).run(
            _MOST_IN_A_STEP if is_step else _MOST_ITERATIONS, conserving
        )


class _Search:
    """One solve from afar."""

    def __init__(self, newton: Newton, equations: Equations, accuracy: float, reduction: float) -> None:
        self._newton, self._equations, self._communicator = newton, equations, equations.communicator
        self._accuracy, self._reduction = accuracy, reduction
        survey = equations.survey() if not equations.is_affine else newton.linearise()
        self._is_positive = survey.lowest >= -_DIP * survey.sizes
        """Of each species, until its own equation takes it below 0."""
        self._first_dips = np.maximum(-survey.lowest, 0)
        if not equations.is_affine:
            self._clip()
            survey = newton.linearise()
        self._floor = ROUNDING * np.maximum(survey.sizes, survey.reach) + _NOTHING
        self._range = np.maximum(survey.highest - survey.lowest, 0)
        self._with_inherited = survey.with_inherited
        self._memory, self._stalls, self._is_wary = MEMORY, 0, False

    def _magnitudes(self, vector: np.ndarray) -> np.ndarray:
        return magnitudes(vector, self._communicator)

    def _clip(self) -> None:
        for row in np.flatnonzero(self._is_positive):
            np.maximum(self._equations.values[row], 0, out=self._equations.values[row])

    def _allowed(self, sizes: np.ndarray) -> np.ndarray:
        """A faint pattern on a large value is followed by its own range."""
        return self._accuracy * self._with_inherited(np.minimum(self._range, sizes)) + self._floor + ROUNDING * sizes

    def _dips(self) -> np.ndarray:
        """How far each positive species has gone below 0."""
        return self._magnitudes(np.minimum(self._equations.values, 0)) * self._is_positive

    def _keep_positive(self, allowed: np.ndarray) -> bool:
        """Raise to 0 what has overshot it, as a rate like u/(K + u) has false roots there. True if that was much."""
        equations = self._equations
        if equations.is_affine or not self._is_positive.any():
            return False
        has_dipped = self._dips() > allowed
        self._clip()
        if has_dipped.any():
            gains = equations.gains()
            for row, largest in zip(np.flatnonzero(has_dipped), self._magnitudes(gains)[has_dipped], strict=True):
                is_pushed = (equations.values[row] == 0) & (gains[row] < -1e-9 * largest)
                self._is_positive[row] = not any_of(self._communicator, bool(is_pushed.any()))
        return bool(has_dipped.any())

    def run(self, most: int, conserving: int) -> bool:
        equations = self._equations
        first = equations.correction()
        for iteration in range(most):
            steps, sizes = self._magnitudes(first), self._magnitudes(equations.values)
            if not np.isfinite(steps + sizes).all():
                return False
            self._range, sizes = np.maximum(self._range, steps), np.maximum(sizes, steps)
            if not iteration:
                error = (steps / (np.minimum(self._range, sizes) + self._floor / self._accuracy)).max()
                self._accuracy = max(self._accuracy, self._reduction * error)
            allowed = self._allowed(sizes)
            size, share = float((steps / allowed).max()), float((steps / (sizes + self._floor / ROUNDING)).max())
            self._newton.left = share
            if size <= 1 or (self._stalls > 1 and share < _STALLED):
                equations.values += first
                return self._finish(allowed, conserving)
            if self._stalls >= _MOST_STALLS:
                return False
            is_near = equations.is_affine or (share < _NEAR and not self._is_wary)
            outcome = (self._approach if is_near else self._step)(Trial(first, first, size), allowed, share)
            if isinstance(outcome, bool):
                return outcome and self._finish(allowed, conserving)
            first = outcome
        return False

    def _mixed(self, first: Trial, allowed: np.ndarray, aim: float, delta: float) -> Result:
        result = self._newton.mixed(first, allowed, aim, delta, self._memory)
        if result.left > aim:
            # More memory does not help a model that is solved exactly.
            is_stuck = result.left > 0.1 * first.size or self._memory == _LONGEST_MEMORY
            self._stalls += (1 + self._equations.is_direct) * is_stuck
            self._memory = min(2 * self._memory, _LONGEST_MEMORY)
        return result

    def _approach(self, first: Trial, allowed: np.ndarray, share: float) -> np.ndarray | bool:
        """Mix the corrections of the true equations. Gives the next first correction, or whether the search is over."""
        equations, result = self._equations, self._mixed(first, allowed, 1, 1.0)
        equations.values += result.change
        self._is_wary = self._keep_positive(allowed) or result.left > 1
        # The values may have turned out much smaller than the guess.
        if not self._is_wary and (allowed <= 4 * self._allowed(self._magnitudes(equations.values))).all():
            return True
        if self._is_wary:
            self._newton.linearise()
        return equations.correction()

    def _delta(self, first: Trial, allowed: np.ndarray, share: float) -> float:
        """The δ of the differences: small, but so large that no species' part of them is lost in rounding."""
        steps, sizes = self._magnitudes(first.correction), self._magnitudes(self._equations.values)
        faintest = float((steps / (sizes + steps + _NOTHING)).min(initial=share, where=steps > allowed))
        return min(1.0, _DIFFERENCE / max(faintest, _DIFFERENCE / _LARGEST_DIFFERENCE * share))

    def _step(self, first: Trial, allowed: np.ndarray, share: float) -> np.ndarray | bool:
        """Take Newton's step, or as much of it as leaves the correction no more than twice as large."""
        equations, start = self._equations, self._equations.values.copy()
        result = self._mixed(first, allowed, max(1, _FORCING * first.size), self._delta(first, allowed, share))
        change, was_positive = result.change, self._is_positive.copy()
        for halving in range(_MOST_HALVINGS):
            np.add(start, change, out=equations.values)
            is_clipped = self._keep_positive(allowed)
            is_held = is_clipped and not halving and (was_positive == self._is_positive).all()
            if is_held and size_of(equations.values - start, allowed, self._communicator) <= 1:
                # The root may dip as far as the start did. If it lies deeper, there is none that is positive.
                return bool((self._magnitudes(change) <= 2 * self._first_dips + allowed).all())
            following, sizes = equations.correction(), self._magnitudes(equations.values)
            # A species that has only now appeared has no size to be judged by.
            scales = np.where(allowed > 2 * _NOTHING, np.maximum(allowed, self._allowed(sizes)), math.inf)
            if np.isfinite(sizes).all() and size_of(following, scales, self._communicator) <= 2 * first.size:
                if share < _FAR and not is_clipped and not equations.is_direct:
                    return following
                self._newton.linearise()
                return equations.correction()
            change = 0.5 * change
        return False

    def _finish(self, allowed: np.ndarray, conserving: int) -> bool:
        self._newton.conserve(conserving)
        # A rough solve leaves its dips, as taking them away would change the totals.
        self._is_positive &= self._dips() <= 10 * allowed
        if not (conserving and self._accuracy > 1e-8):
            self._clip()
        return True


def refuse_imbalance(equations: Equations, when: str) -> None:
    """Sources that cancel exactly do so on a lattice only to second order, so a coarse one is allowed more."""
    share, name = equations.imbalance()
    cells = min(count for count in (*equations.plan.lattice.shape, math.inf) if count > 1)
    if share > min(max(1e-4, 10 / cells**2), 0.02):
        raise RunError(
            f"species.{name}.capacity: the balance of {name} has no solution {when}. In a part of its space that has "
            f"no fixed value and no sink, what is made and what is removed differ by {100 * share:.3g}% of their sum. "
            f"Give {name} a wall with a `value`, or sources that cancel. If they should already, use a finer spacing."
        )
