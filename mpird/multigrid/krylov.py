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
    trials: int


class Trial(NamedTuple):
    corrected: np.ndarray
    """v + g."""
    correction: np.ndarray
    size: float


def _best_mix(gram: Sequence[Sequence[float]]) -> list[float]:
    """The α ∝ G⁻¹ 1, for the corrections' inner products G. In plain Python, so that every processor agrees."""
    count, lengths = len(gram), [math.sqrt(max(row[-1], 1e-300)) for row in gram]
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
    whole = sum(shares)
    # If the sums have overflowed, the last trial goes on alone.
    return [share / whole for share in shares] if 0 < abs(whole) < math.inf else [*[0.0] * (count - 1), 1.0]


def size_of(vector: np.ndarray, scales: np.ndarray, communicator: Communicator) -> float:
    """The largest value, with each species in units of its scale. Collective."""
    with np.errstate(over="ignore"):
        return float((magnitudes(vector, communicator) / scales).max())


def accelerated(
    correction_at: Callable[[np.ndarray], np.ndarray],
    first: Trial,
    scales: np.ndarray,
    aim: float,
    memory: int,
    communicator: Communicator,
) -> Result:
    """Go on from the trial at v = 0 to a correction of size `aim`, or until that is hopeless. Collective.

    It remembers `memory` trials, at two vectors each.
    """
    trials: list[Trial] = []
    gram: list[list[float]] = []
    trial = best = first
    least, patience = [best.size], max(_PATIENCE, 2 * memory)
    while best.size > aim:
        trials = [*trials[1 - memory :], trial]
        gram = [own[len(gram) + 1 - len(trials) :] for own in gram[1 - memory :]]
        # A lone trial needs no mixing, and is often the last.
        for count in range(len(gram) + 1, len(trials) + 1) if len(trials) > 1 else ():
            others, own = trials[:count], trials[count - 1]
            sizes = [*(one.size for one in others), own.size]
            gram.append(products(own.correction, [one.correction for one in others], sizes, scales, communicator))
        change = combination(_best_mix(gram), [one.corrected for one in trials]) if gram else trial.corrected.copy()
        correction = correction_at(change)
        change += correction
        trial = Trial(change, correction, size_of(correction, scales, communicator))
        best = trial if trial.size < best.size else best
        least.append(best.size)
        is_stuck = len(least) > patience and best.size > 0.5 * least[-1 - patience]
        if is_stuck or not trial.size < _DIVERGED * best.size:
            break
    return Result(best.corrected, best.size, len(least) - 1)
