"""Finding the lines that agree with the sums which they bring about, over one stretch of length h.

Each unknown has a mean m over the stretch. Its line leads there from the last stretch's mean, and so ends at e(m). With
S(m) for the means of the sums that the lattice then gives, and s(m) for their values at the end, the equations are

    e(m) = p + h g(m, S(m))   for a pool that starts at p and has the rate g,        e(m) = s(m)   for a sum.

That is the backward difference formula of order 2 for the means, so no pool is too small for it. The first guess
goes on along the last line, and is usually good enough. The pool then takes the value on the right, and so has gained
exactly what the lattice has lost, however good the guess was.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpird.errors import RunError
from mpird.methods.control import NOTHING
from mpird.methods.plan import Plan
from mpird.stepping.pools.lattice import Lattice
from mpird.stepping.pools.rates import Rates
from mpird.stepping.pools.standing import Lines, Standing
from mpird.stepping.pools.sums import Measured, Sums

# An unknown that dies out is followed down to this share of its peak. One that passes through 0 keeps the second share
# of its size from one stretch to the next.
REMNANT, _FADING = 1e-6, 0.9
# Stretches aim well below the allowed error, so a first guess that now and then misses by this many times is kept.
_GOOD_ENOUGH = 3.0
# Once a guess is not good enough, the equations are solved to this share of the allowed error. A pool whose misses
# are magnified by over the second, and so are errors in its value alone, is held to the square of that share.
_SOLVED, _STIFF = 0.1, 10
# First guesses that miss by this share to one side, to the other and back are swinging. A solve must damp that.
_SWINGING = 0.03
# A sum that nearly cancels is followed to this share of scheme.tolerance, times the size of its terms.
_FAINTEST = 1e-3
# The response of the sums is found by moving an unknown by this share of its size.
_NUDGE = 1e-4
# A correction below this share of the allowed error is lost in rounding.
_ROUNDED = 1e-10
_MOST_ITERATIONS, _MOST_HALVINGS = 16, 8
# A stretch whose first guess is off by this many times the allowed error is not worth solving.
_HOPELESS = 30
# What a stretch overlooks of a rate is lost for good, unlike a line's error. So it counts this many times.
_OVERLOOKED = 5


def _solution(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By Gauss and Jordan's method, as LAPACK's last bits differ between processors, and the ranks must agree."""
    rows = np.column_stack([matrix, right])
    for column in range(len(rows)):
        pivot = column + int(np.abs(rows[column:, column]).argmax())
        rows[[column, pivot]] = rows[[pivot, column]]
        leading = rows[column] / rows[column, column]
        rows -= rows[:, column, None] * leading
        rows[column] = leading
    return rows[:, -1]


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return sum((left[:, n, None] * row for n, row in enumerate(right)), np.zeros((len(left), right.shape[1])))


class Guess(NamedTuple):
    """Some means, and what has come of them."""

    means: np.ndarray
    lines: Lines
    measured: Measured
    ends: np.ndarray
    """The left sides of the equations."""
    targets: np.ndarray
    """The right sides."""
    slopes: np.ndarray
    """∂g by the pools, and then by the sums."""
    rates: np.ndarray


@dataclass(frozen=True)
class Stretch:
    guess: Guess
    outcome: Standing
    errors: np.ndarray
    """Of each unknown, as shares of what is allowed."""
    pace: float
    """About the fastest rate of the pools' own kinetics."""
    noise: np.ndarray
    """How far the rounding of the sums may move each pool."""
    is_drifting: bool
    """Whether some pool changes at the same rate as in the stretch before, beyond rounding."""


# Gives the error that is allowed, from the unknowns' sizes and slopes.
Allowance = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Coupling:
    """Its methods are collective, and give the same on every rank."""

    def __init__(self, plan: Plan, lattice: Lattice, sums: Sums) -> None:
        system, scope = plan.system, plan.system.scope
        self.lattice, self.sums, self.rates = lattice, sums, Rates(plan)
        felt = [name for name in system.felt if name in scope.sums]
        self.pools, self.names, self.fed = scope.pools, (*scope.pools, *felt), len(system.feeding)
        """How many sums feed the pools."""
        self.rounding = 8 * float(np.finfo(plan.dtype).eps)
        self.tolerance = plan.tolerance
        self.faintest = max(100 * self.rounding, _FAINTEST * plan.tolerance)
        self.is_felt = np.array([name in system.felt for name in self.names], bool)
        self.keys = [*(f"species.{name}.reaction" for name in self.pools), *map(scope.sum_keys.__getitem__, felt)]
        self.share = math.inf
        """Of the allowed error, the most by which the equations may be left unmet."""
        self.culprit = 0
        """The unknown whose equation was last furthest from being met, or had no value."""
        self.step = plan.step if plan.is_calibrated else 0.0

    def stretch(self, standing: Standing, end: float, allowance: Allowance, may_give_up: bool) -> Stretch | None:
        """None if the equations were not solved. With `may_give_up`, one whose errors are large may be left so."""
        with np.errstate(all="ignore"):
            return _Search(self, standing, end, allowance).run(may_give_up)

    def part_of(self, standing: Standing, whole: Stretch, time: float, allowance: Allowance) -> Stretch | None:
        """The same up to a time within a stretch, along its lines if those are good enough."""
        share = (time - standing.time) / (whole.outcome.time - standing.time)
        owed = replace(standing, debts=[share * debt for debt in standing.debts], response=whole.outcome.response)
        with np.errstate(all="ignore"):
            return _Search(self, owed, time, allowance).run(False, whole)


class _Search:
    """Newton's method for one stretch. How the sums follow the unknowns is learnt by Broyden's rule."""

    def __init__(self, coupling: Coupling, standing: Standing, end: float, allowance: Allowance) -> None:
        self._coupling, self._standing, self._end, self._allowance = coupling, standing, end, allowance
        self._length, self._count = end - standing.time, len(coupling.pools)
        self._last, self._reach = np.array(standing.means), standing.age + self._length / 2
        self._foreseen = self._last + np.array(standing.slopes) * self._reach
        self._response = None if standing.response is None else np.reshape(standing.response, (-1, len(self._last)))
        self._known: tuple[Guess, np.ndarray | None, np.ndarray] | None = None
        self._first_misses = np.zeros(len(self._last))
        self._least = np.maximum(_FADING * np.array(standing.sizes), REMNANT * np.array(standing.peaks))

    def _slopes(self, means: np.ndarray) -> np.ndarray:
        return (means - self._last) / self._reach if self._standing.age else np.zeros(len(means))

    def _lines(self, means: np.ndarray) -> Lines:
        """A single step may look from its start. A tiny pool would swing about its line then, unless that is eased."""
        coupling = self._coupling
        slopes, felt = self._slopes(means), coupling.is_felt
        slopes = slopes if self._length > 1.5 * coupling.step else (slopes + np.array(self._standing.slopes)) / 2
        names = tuple(name for name, is_felt in zip(coupling.names, felt, strict=True) if is_felt)
        return Lines(names, tuple(means[felt].tolist()), tuple(slopes[felt].tolist()), self._end - self._length / 2)

    def _tried(self, means: np.ndarray, whole: Stretch | None = None) -> Guess:
        coupling, standing, count = self._coupling, self._standing, self._count
        lines, stop = (whole.guess.lines, whole.outcome.time) if whole else (self._lines(means), self._end)
        measured = coupling.sums.over(standing, coupling.lattice.run(standing, lines, self._end, stop), self._end)
        rates, slopes = coupling.rates(means[:count], measured.means[: coupling.fed], self._end - self._length / 2)
        pools = np.array(standing.pools) + (np.array(standing.debts) + self._length * rates)
        ends = means + self._slopes(means) * (self._length / 2)
        targets = np.concatenate([pools, measured.means[coupling.fed :]])
        misses = np.abs(targets - ends) / (self._sizes(means) + NOTHING)
        coupling.culprit = int(np.fmin(misses, math.inf).argmax())
        return Guess(means, lines, measured, ends, targets, slopes, rates)

    def _matrix(self, guess: Guess) -> np.ndarray:
        if self._known is None or self._known[0] is not guess or self._known[1] is not self._response:
            self._known = guess, self._response, self._new_matrix(guess)
        return self._known[2]

    def _new_matrix(self, guess: Guess) -> np.ndarray:
        """∂(ends − targets)/∂m."""
        count, size, fed = self._count, len(guess.means), self._coupling.fed
        response = np.zeros((len(guess.measured.means), size)) if self._response is None else self._response
        pulls = _product(guess.slopes[:, count:], response[:fed])
        pulls[:, :count] += guess.slopes[:, :count]
        leverage = 1 + self._length / 2 / self._reach * bool(self._standing.age)
        return leverage * np.eye(size) - np.vstack([self._length * pulls, response[fed:]])

    def _correction(self, guess: Guess) -> np.ndarray:
        return _solution(self._matrix(guess), guess.targets - guess.ends)

    def _sizes(self, means: np.ndarray) -> np.ndarray:
        return np.maximum(self._least, np.abs(means))

    def _noise(self, guess: Guess) -> np.ndarray:
        """What the rounding of the sums does to each unknown."""
        coupling, sizes = self._coupling, guess.measured.sizes
        pools = _product(np.abs(guess.slopes[:, self._count :]), sizes[: coupling.fed, None])[:, 0]
        noise = np.concatenate([coupling.rounding * self._length * pools, coupling.faintest * sizes[coupling.fed :]])
        return noise / np.maximum(np.abs(np.diag(self._matrix(guess))), 1)

    def _allowed(self, guess: Guess, means: np.ndarray) -> np.ndarray:
        return self._allowance(self._sizes(means), np.array(self._standing.slopes)) + self._noise(guess) + NOTHING

    def _find_response(self, guess: Guess) -> None:
        sums, columns = guess.measured.means, []
        for n, (size, is_felt) in enumerate(zip(self._sizes(guess.means), self._coupling.is_felt, strict=True)):
            # An unknown that is still nothing has only its first change to go by, which may be far too large.
            nudge = _NUDGE * (size or min(abs(guess.targets[n]), 1.0) or 1.0)
            # A sum may follow itself so strongly that the usual nudge would be far from linear.
            nudge /= max(1.0, abs(self._matrix(guess)[n, n])) if n >= self._count else 1.0
            moved = guess.means + nudge * (np.arange(len(guess.means)) == n)
            columns.append((self._tried(moved).measured.means - sums) / nudge if is_felt and len(sums) else 0 * sums)
        self._response = np.nan_to_num(np.transpose(columns), posinf=0, neginf=0)

    def _learn(self, old: Guess, new: Guess) -> None:
        """Broyden's update, with each unknown in units of its size. A change lost in rounding teaches nothing."""
        assert self._response is not None
        sizes = np.maximum(self._sizes(new.means), np.abs(old.means)) + 1e-290
        change = (new.means - old.means) * self._coupling.is_felt
        weights, square = change / sizes / sizes, math.fsum((change / sizes) ** 2)
        miss = new.measured.means - old.measured.means - _product(self._response, change[:, None])[:, 0]
        miss = np.where(np.abs(miss) > 10 * self._coupling.rounding * new.measured.sizes, miss, 0)
        if square > 1e-20:
            self._response = self._response + miss[:, None] * (weights / square)

    def _moved(self, guess: Guess, change: np.ndarray, keeps_sign: bool) -> Guess | None:
        """A rate like p/(K + p) has false roots below 0, so at first a positive unknown only falls to a tenth."""
        if keeps_sign:
            change = np.where(guess.means > 0, np.maximum(change, -0.9 * guess.means), change)
        for _ in range(_MOST_HALVINGS):
            try:
                if np.isfinite((found := self._tried(guess.means + change)).targets).all():
                    return found
            except RunError:
                pass
            change = change / 4
        return None

    def _reversed(self) -> np.ndarray:
        return self._first_misses * np.array(self._standing.misses or 0.0) < -(_SWINGING**2)

    def _shares(self, guess: Guess, has_iterated: bool, is_part: bool) -> np.ndarray:
        """Of the allowed errors, how much may be left in each equation."""
        swings = self._reversed() & np.array(self._standing.reversed or False)
        shares = np.where(swings & (not is_part), _SOLVED**2, _SOLVED if has_iterated else _GOOD_ENOUGH)
        shares = np.where(np.abs(np.diag(self._matrix(guess))) > _STIFF, _SOLVED**2, shares)
        return np.minimum(shares, self._coupling.share)

    def _is_noise(self, guess: Guess) -> bool:
        """Whether all that is unmet is a slight error in the amounts, and no sign that the lattice has run away."""
        coupling, gains = self._coupling, np.abs(guess.slopes[:, self._count :])
        amounts = (
            np.reshape(coupling.sums.sources(), (-1, 2))[:, 1] + self._length * guess.measured.sizes[: coupling.fed]
        )
        limits = self._allowed(guess, guess.means)
        limits[: self._count] += coupling.tolerance * _product(gains, amounts[:, None])[:, 0]
        return bool((np.abs(guess.targets - guess.ends) <= limits).all())

    def run(self, may_give_up: bool, whole: Stretch | None = None) -> Stretch | None:
        means, count = self._foreseen.copy(), self._count
        is_held = self._coupling.rates.is_wary & (np.array(self._standing.pools) > 0)
        means[:count] = np.where(is_held, np.maximum(means[:count], 0), means[:count])
        if whole:
            share = self._reach / (self._standing.age + (whole.outcome.time - self._standing.time) / 2)
            means = self._last + share * (whole.guess.means - self._last)
        guess: Guess | None = self._tried(means, whole)
        last, is_fresh = math.inf, False
        for iteration in range(_MOST_ITERATIONS):
            if guess is None or not np.isfinite(guess.targets).all():
                return None
            misses = (guess.targets - guess.ends) / self._allowed(guess, guess.means)
            self._first_misses = self._first_misses if iteration else misses
            if (np.abs(misses) <= self._shares(guess, bool(iteration), bool(whole))).all():
                return self._concluded(guess)
            if self._response is None:
                self._find_response(guess)
                is_fresh = True
            change = self._correction(guess)
            size = float((np.abs(change) / self._allowed(guess, np.abs(guess.means) + np.abs(change))).max())
            if may_give_up and not iteration and self._standing.age and _HOPELESS < size < math.inf:
                return self._concluded(guess)
            if (size < _ROUNDED or (0.5 * last < size < _SOLVED and is_fresh)) and self._is_noise(guess):
                # Only the noise in the sums is left, which a tiny pool magnifies.
                return self._concluded(guess, np.abs(misses) > self._shares(guess, True, True))
            if not size <= 0.5 * last:
                self._find_response(guess)
                change, is_fresh = self._correction(guess), True
            if not np.isfinite(change).all():
                return None
            old, guess, last = guess, self._moved(guess, change, iteration < 4), size
            if guess:
                self._learn(old, guess)
        return None

    def _overlooked(self, guess: Guess) -> np.ndarray:
        """The error from taking the pools' rates at the stretch's middle alone."""
        standing, count, sums = self._standing, self._count, guess.measured.means[: self._coupling.fed]
        rises = (sums - standing.feeds) / self._reach if standing.age else np.zeros(len(sums))
        levels, slopes = np.concatenate([guess.means[:count], sums]), self._slopes(guess.means)[:count]
        missed = self._coupling.rates.overlooked(levels, np.concatenate([slopes, rises]), standing.time, self._end)
        missed = np.concatenate([missed, np.zeros(len(guess.means) - count)])
        return _solution(self._matrix(guess), missed) if missed.any() else missed

    def _is_drifting(self, guess: Guess) -> bool:
        sizes = np.concatenate([np.abs(guess.means[: self._count]), guess.measured.sizes[: self._coupling.fed]])
        noise = 10 * self._coupling.rounding * _product(np.abs(guess.slopes), sizes[:, None])[:, 0]
        changes = np.abs(guess.rates - np.array(self._standing.rates or 0.0))
        return bool((np.abs(guess.rates) > np.maximum(noise, 3 * changes)).any())

    def _concluded(self, guess: Guess, is_swamped: np.ndarray | bool = False) -> Stretch:
        """A pool that `is_swamped` by noise takes the value of its line, and is owed the rest."""
        standing, count, length = self._standing, self._count, self._length
        means = guess.means + self._correction(guess)
        allowed, misses, slopes = self._allowed(guess, means), means - self._foreseen, self._slopes(means)
        if not standing.age:
            # The first stretch is a backward Euler step. A pool that settles well within it has no slope, and no error.
            misses = _solution(self._matrix(guess), misses)
            slopes = misses / length
            means = means - slopes * (length / 2)
        pools = np.where(is_swamped, guess.ends, guess.targets)[:count]
        # The size that a pool has jumped from says nothing of it.
        sizes = self._sizes(means) if standing.age else np.abs(means)
        outcome = replace(
            standing,
            time=self._end,
            stretches=standing.stretches + 1,
            pools=pools.tolist(),
            debts=(guess.targets[:count] - pools).tolist(),
            means=means.tolist(),
            slopes=slopes.tolist(),
            age=length / 2,
            sizes=sizes.tolist(),
            peaks=np.maximum(standing.peaks, sizes).tolist(),
            misses=self._first_misses.tolist(),
            reversed=self._reversed().tolist(),
            response=None if self._response is None else self._response.tolist(),
            readings=guess.measured.readings.tolist(),
            feeds=guess.measured.means[: self._coupling.fed].tolist(),
            rates=guess.rates.tolist(),
        )
        # Only products of opposite entries are free of the pools' units.
        own = guess.slopes[:, :count]
        pace = max((math.fsum(row) for row in np.sqrt(np.abs(own * own.T))), default=0.0)
        errors = np.fmin((np.abs(misses) + _OVERLOOKED * np.abs(self._overlooked(guess))) / allowed, math.inf)
        return Stretch(guess, outcome, errors, pace, self._noise(guess)[:count], self._is_drifting(guess))
