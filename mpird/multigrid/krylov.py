"""Anderson's acceleration, a Krylov method that needs neither symmetry nor linearity.

Given a correction g(v) that vanishes at the solution, such as a V-cycle's answer to the residual, it finds the mix of
its recent trials whose corrections cancel best, and corrects that:

    v′ = Σ α_k (v_k + g_k),    with Σ α_k = 1, and |Σ α_k g_k| least.

For a linear g, and until it forgets a trial, that is GMRES (Walker and Ni, 2011).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mpird.multigrid.vectors import combination, magnitudes, products
from mpird.parallel.world import Communicator

# It keeps the mix finite when two corrections point the same way.
_RIDGE = 1e-13
# It gives up once the last so many trials have not halved the least correction, or one is so much larger than that.
_PATIENCE, _DIVERGED = 12, 1e4


class Result(NamedTuple):
    change: np.ndarray
    left: float
    """The size of the last correction, which is about the error that is left."""


class _Trial(NamedTuple):
    corrected: np.ndarray
    correction: np.ndarray
    size: float


def _best_mix(gram: Sequence[Sequence[float]]) -> list[float]:
    """The α ∝ G⁻¹ 1, for the corrections' inner products G. In plain Python, so that every processor agrees."""
    count, lengths = len(gram), [math.sqrt(row[-1]) for row in gram]
    rows = [
        [gram[max(a, b)][min(a, b)] / lengths[a] / lengths[b] + _RIDGE * (a == b) for b in range(count)]
        + [min(lengths) / lengths[a]]
        for a in range(count)
    ]
    for pivot, top in enumerate(rows):
        top[pivot] = max(top[pivot], _RIDGE)
        for row in (row for row in rows if row is not top):
            factor = row[pivot] / top[pivot]
            row[pivot:] = [own - factor * other for own, other in zip(row[pivot:], top[pivot:], strict=True)]
    shares = [row[-1] / row[n] / lengths[n] for n, row in enumerate(rows)]
    return [share / math.fsum(shares) for share in shares]


class Anderson:
    def __init__(self, memory: int, communicator: Communicator) -> None:
        """It remembers so many trials, at two vectors each."""
        self._memory, self._communicator = memory, communicator

    def size(self, vector: np.ndarray, scales: np.ndarray) -> float:
        """The largest value, with each species in units of its scale."""
        return float((magnitudes(vector, self._communicator) / scales).max())

    def solve(
        self,
        correction_at: Callable[[np.ndarray], np.ndarray],
        first: np.ndarray,
        scales: np.ndarray,
        aim: float,
        most: int,
    ) -> Result:
        """Go on from v = 0, whose correction is `first`, to a correction of size `aim`, or for `most` trials. Collective."""
        trials: list[_Trial] = []
        gram: list[list[float]] = []
        trial = best = _Trial(first, first, self.size(first, scales))
        least = [best.size]
        while best.size > aim and len(least) <= most:
            trials = [*trials[1 - self._memory :], trial]
            sizes = [*(one.size for one in trials), trial.size]
            row = products(trial.correction, [one.correction for one in trials], sizes, scales, self._communicator)
            gram = [*(own[len(gram) + 1 - len(trials) :] for own in gram[1 - self._memory :]), row]
            change = combination(_best_mix(gram), [one.corrected for one in trials])
            correction = correction_at(change)
            change += correction
            trial = _Trial(change, correction, self.size(correction, scales))
            best = trial if trial.size < best.size else best
            least.append(best.size)
            is_stuck = len(least) > _PATIENCE and best.size > 0.5 * least[-1 - _PATIENCE]
            if is_stuck or not trial.size < _DIVERGED * best.size:
                break
        return Result(best.corrected, best.size)
