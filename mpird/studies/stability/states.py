"""Finding the uniform steady states, by Newton's method from many starts. Every test in it is relative."""

from dataclasses import dataclass

import numpy as np

from mpird.studies.stability.kinetics import Kinetics
from mpird.studies.stability.setting import Start

_RESIDUAL = 2e-14
_SAME = 1e-6
_NEWTON_STEPS, _FOLLOWING_STEPS = 70, 600


@dataclass(frozen=True)
class Found:
    states: np.ndarray
    """The nearest to the start comes first."""
    negative: np.ndarray
    """Those that no run from this start can reach."""
    on_continuum: int | None
    """Which state stands for a whole line or surface of them."""


def _balanced(matrices: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With columns in units of `scales`, and each row divided by its largest entry, which is given too."""
    scaled = np.nan_to_num(matrices * scales[:, None, :], posinf=0, neginf=0)
    rows = np.abs(scaled).max(axis=2)
    rows[rows == 0] = 1
    return scaled / rows[:, :, None], rows


def _inverses(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And which matrices are singular. Those get the inverse that takes the shortest step."""
    inverses = np.full_like(matrices, np.inf)
    is_regular = np.abs(np.linalg.det(matrices)) > 1e-300
    inverses[is_regular] = np.linalg.inv(matrices[is_regular])
    # Unlike the size of the inverse, this product does not depend on the units.
    is_singular = ~(np.abs(inverses * matrices.swapaxes(1, 2)).max(axis=(1, 2)) < 1e11)
    if is_singular.any():
        inverses[is_singular] = np.linalg.pinv(matrices[is_singular], rcond=1e-12)
    return inverses, is_singular


class Search:
    def __init__(self, kinetics: Kinetics, start: Start) -> None:
        self.kinetics, self.start = kinetics, start
        self.totals = kinetics.laws @ start.mean
        largest = np.maximum(-start.lowest, start.highest)
        self.scales = np.where(largest > 0, largest, kinetics.sizes)
        for law in np.abs(kinetics.laws):
            if (amount := law @ largest) > 0:
                empty = (law > 0) & (largest == 0)
                self.scales[empty] = amount / law[empty]
        self._least = np.minimum(self.scales, kinetics.sizes)
        self._most = np.maximum(self.scales, kinetics.sizes)
        self._random = np.random.default_rng(0)
        self.is_signed = self._signed()

    def _scattered(self, count: int) -> np.ndarray:
        """Positive states, near the start's sizes or the kinetics' own, and many decades from both."""
        centres = np.where(self._random.random((count, 1)) < 0.5, self.scales, self.kinetics.sizes)
        decades = self._random.choice([0.3, 1, 2, 4, 7], (count, 1))
        return centres * 10 ** (decades * self._random.uniform(-1, 1, centres.shape))

    def _signed(self) -> np.ndarray:
        """The species that start negative somewhere, or that the kinetics can take through zero."""
        is_signed, count = self.start.lowest < 0, len(self.scales)
        while True:
            states = self._scattered(32 * count)
            states[is_signed & (self._random.random(states.shape) < 0.5)] *= -1
            emptied = np.tile(np.eye(count, dtype=bool), (32, 1))
            rates, gross, _ = self.kinetics.at(np.where(emptied, 0, states))
            falls = (emptied & (rates < -1e-9 * gross)).any(axis=0)
            if not (falls & ~is_signed).any():
                return is_signed
            is_signed = is_signed | falls

    def _equations(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Residuals, their Jacobians and their rounding errors. A law takes the place of a rate that it implies."""
        laws, dependent = self.kinetics.laws, self.kinetics.dependent
        residuals, gross, slopes = self.kinetics.at(states)
        residuals[:, dependent], gross[:, dependent], slopes[:, dependent] = states @ laws.T - self.totals, 0, laws
        gross = gross + np.einsum("sij,sj->si", np.nan_to_num(np.abs(slopes), posinf=0), np.abs(states))
        return residuals, slopes, np.where(np.isfinite(gross), _RESIDUAL * gross, np.nan)

    def _is_steady(self, states: np.ndarray) -> np.ndarray:
        residuals, _, errors = self._equations(states)
        return (np.abs(residuals) <= errors).all(axis=1)

    def _steps(self, states: np.ndarray, residuals: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's, and where the slopes are singular."""
        scales = np.maximum(np.abs(states), 1e-3 * self._least)
        matrices, rows = _balanced(slopes, scales)
        inverses, is_singular = _inverses(matrices)
        return -scales * np.einsum("sij,sj->si", inverses, residuals / rows), is_singular

    def _newton(self, states: np.ndarray) -> np.ndarray:
        """The steady states that these lead to."""
        found, is_kept_positive = [states[:0]], ~self.is_signed & (states >= 0).all(axis=1, keepdims=True)
        for number in range(_NEWTON_STEPS):
            residuals, slopes, errors = self._equations(states)
            is_steady = (np.abs(residuals) <= errors).all(axis=1)
            steps, is_singular = self._steps(states, residuals, slopes)
            # Rates also vanish on the way to infinity, but there the steps stay long.
            is_steady &= (np.abs(steps) <= 1e-4 * np.maximum(np.abs(states), 1e-6 * self._least)).all(axis=1)
            found.append(states[is_steady & ~(is_singular & self.kinetics.underflows(states))])
            reach = np.where(self.is_signed & (number % 2 == 0), 1, 30) * np.maximum(np.abs(states), self._most)
            moved = states + steps / np.maximum(1, np.abs(steps / reach).max(axis=1, keepdims=True))
            moved[np.abs(moved) < 1e-12 * np.abs(states)] = 0
            moved = np.where(is_kept_positive & (moved < 0), 0.01 * states, moved)
            goes_on = ~is_steady & (np.abs(moved) < 1e12 * self._most).all(axis=1) & (moved != states).any(axis=1)
            if number % 4 == 3:
                # No relative test is met on the way to zero, so zero itself is tried.
                is_fading = (np.abs(moved) < 1e-6 * self._least) & (np.abs(steps) >= 0.1 * np.abs(moved))
                emptied = np.where(is_fading, 0, moved)
                is_steady = goes_on & is_fading.any(axis=1) & self._is_steady(emptied)
                found.append(emptied[is_steady])
                # A small root may yet lie on the way.
                goes_on &= ~(is_steady & (np.abs(moved - emptied) < 1e-15 * self._least).all(axis=1))
            states, is_kept_positive = moved[goes_on], is_kept_positive[goes_on]
            if not len(states):
                break
        return np.vstack(found)

    def _followed(self) -> np.ndarray:
        """Where the kinetics lead from the start, by implicit steps that lengthen as it settles."""
        state, step = self.start.mean[None], 0.0
        for _ in range(_FOLLOWING_STEPS):
            rates, gross, slopes = self.kinetics.at(state)
            scales = np.maximum(np.abs(state), 1e-2 * self.scales)
            if not np.isfinite(rates).all() or (np.abs(rates) <= 1e-11 * gross).all():
                break
            step = step or 1e-3 / np.abs(rates / scales).max()
            change, _ = self._steps(state, rates, slopes - np.eye(len(self.scales)) / step)
            if not (share := np.abs(change / scales).max()) > 1e-13:
                break
            state = state + change * (share < 0.1)
            step *= min(2, 0.05 / share)
        return state

    def _distinct(self, states: np.ndarray) -> np.ndarray:
        kept = []
        # Those with exact zeros come first, and stand for any that differ from them by rounding.
        states = states[np.argsort(-(states == 0).sum(axis=1), kind="stable")]
        while len(states):
            kept.append(states[0])
            slack = _SAME * np.abs(states[0]) + 1e-13 * self._least
            states = states[(np.abs(states - states[0]) > slack).any(axis=1)]
        return np.array(kept).reshape(-1, len(self.scales))

    def _is_singular(self, states: np.ndarray) -> np.ndarray:
        return self._steps(states, *self._equations(states)[:2])[1]

    def is_multiple(self, state: np.ndarray) -> bool:
        """Whether states merge here, so that the slopes are no larger than rounding leaves them in doubt."""
        _, slopes, errors = self._equations(state[None])
        count = len(state)
        doubts, _ = self._steps(np.tile(state, (count, 1)), np.diag(errors[0]), np.repeat(slopes, count, axis=0))
        _, sizes = np.linalg.slogdet(self._equations(np.vstack([state, state + doubts]))[1])
        return bool((np.abs(sizes[1:] - sizes[0]) > 0.1).any())

    def _polished(self, states: np.ndarray) -> np.ndarray:
        """One more step. Beside a fast reaction, a slow one meets the test of its residual well short of the root."""
        steps, is_singular = self._steps(states, *self._equations(states)[:2])
        better = np.where(states == 0, 0, states + steps)
        return np.where((self._is_steady(better) & ~is_singular)[:, None], better, states)

    def _starts(self, count: int) -> np.ndarray:
        start, random = self.start, self._random
        far = self._scattered(count)
        may_be_negative = self.is_signed | (random.random((count, 1)) < 0.15)
        far[may_be_negative & (random.random(far.shape) < 0.5)] *= -1
        far[(random.random((count, 1)) < 0.2) & (random.random(far.shape) < 0.5)] = 0
        near = start.mean + self.scales * random.uniform(-1, 1, (count // 4, len(self.scales))) ** 3
        near = np.where(self.is_signed, near, np.abs(near))
        return np.vstack([start.mean, start.lowest, start.highest, 0 * start.mean, near, far])

    def run(self, count: int, guesses: list[np.ndarray]) -> Found:
        """From about `count` starts, and from guesses, such as the states at a nearby value of a parameter."""
        starts = guesses if guesses and not count else [*guesses, self._starts(count)]
        states = self._distinct(self._newton(np.vstack(starts)))
        reached = states[:0]
        # Among many species, Newton's method may not converge from any start.
        if not len(states) or (len(self.scales) > 4 and not guesses) or self._is_singular(states).any():
            followed = self._followed()
            nearby = followed * (1 + 1e-3 * self._random.uniform(-1, 1, (4, len(self.scales))))
            reached = self._newton(followed)
            states = self._distinct(np.vstack([reached, self._newton(nearby), states]))
        states = self._distinct(self._polished(self._polished(self._polished(states))))
        states = states[np.argsort(np.abs((states - self.start.mean) / self.scales).sum(axis=1), kind="stable")]
        is_negative = ((states < 0) & ~self.is_signed).any(axis=1)
        is_singular, on_continuum = self._is_singular(states), None
        negative = states[is_negative & ~is_singular]
        if is_singular.sum() > 2:
            members = np.vstack([reached[self._is_singular(reached)], states[is_singular & ~is_negative]])
            states, on_continuum = np.vstack([members[:1], states[~is_singular & ~is_negative]]), 0
            return Found(states + 0.0, negative, on_continuum if len(members) else None)
        return Found(states[~is_negative] + 0.0, negative, None)
