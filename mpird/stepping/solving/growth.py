"""How fast a small disturbance can grow: a bound from the slopes in each cell, and the true rate at a steady state."""

import bisect
import math
from collections.abc import Mapping, Sequence

import numpy as np

from mpird.model.system import System
from mpird.multigrid.vectors import combination, magnitudes, products
from mpird.parallel.agreement import on_root
from mpird.stepping.solving.equations import Equations
from mpird.stepping.solving.newton import Newton

# A disturbance is this share of each species' size, and its fate is found to the second share of itself.
_DISTURBANCE, _ACCURACY = 1e-5, 1e-5
# Each length of step is this many times the last, and has so many of Arnoldi's steps.
_RUNG, _STEPS = 8, 12
# A mode counts as growing if it does so by this share in a step. Totals that are conserved stay far below it.
_GROWING, _SURELY_GROWING = 3e-3, 0.2


def _decays_faster(slopes: Sequence[Sequence[float]], shifts: Sequence[float]) -> bool:
    """Whether all modes of a matrix with no negative entry off its diagonal grow slower than the shifts.

    That is so if the shifts less the matrix have positive pivots. In plain Python, so that every processor agrees.
    """
    rows = [
        [shift * (a == b) - entry for b, entry in enumerate(row)]
        for a, (row, shift) in enumerate(zip(slopes, shifts, strict=True))
    ]
    for pivot, top in enumerate(rows):
        if not top[pivot] > 0:
            return False
        for row in (row for row in rows[pivot + 1 :] if row[pivot]):
            factor = row[pivot] / top[pivot]
            row[:] = [own - factor * other if other else own for own, other in zip(row, top, strict=True)]
    return True


def growth_bound(
    slopes: Mapping[tuple[str, str], float], names: Sequence[str], system: System, transport: float
) -> float:
    """A rate that no disturbance outgrows, to within a factor of 2. It is negative if all decay.

    Transport only evens a species out, so no mode outgrows the matrix of the largest slopes in any cell. A link between
    species can sharpen them, and is then taken to act at the rate of `transport`, which is the lattice's fastest.
    """
    balanced = {one.name for one in system.species if one.is_balanced}
    finite = [abs(one) for (row, _), one in slopes.items() if abs(one) < math.inf and row not in balanced]
    # A slower rate than the second is lost in the rounding of the slopes, or of a flow's divergence.
    largest, least = (
        max([transport, *finite]),
        max([1e-14 * transport * bool(system.transport_keys), *(1e-10 * one for one in finite)]),
    )
    if not largest:
        return 0.0
    least = max(least, 1e-30 * largest)
    rates = [least * 2.0**power for power in range(math.frexp(1e3 * largest / least)[1])]

    def least_shift(links: float) -> float:
        known = {pair: links if one == math.inf else 0.0 if one == -math.inf else one for pair, one in slopes.items()}
        matrix = [[known.get((row, column), 0.0) for column in names] for row in names]
        shifts = [*(-rate for rate in reversed(rates[10:])), *rates, math.inf]

        def holds(shift: float) -> bool:
            return _decays_faster(matrix, [1e-300 if name in balanced else shift for name in names])

        found = shifts[bisect.bisect_left(shifts, True, hi=len(shifts) - 1, key=holds)]
        return 0.0 if found == least else found

    bound = least_shift(math.inf)
    return bound if bound < math.inf else max(transport, min(least_shift(0.0), largest), least)


class _Arnoldi:
    """An implicit step of length h multiplies a mode of rate λ by 1/(1 − h λ), which sets those near 1/h apart."""

    def __init__(self, equations: Equations, scales: np.ndarray) -> None:
        self._equations, self._newton, self._scales = equations, Newton(equations), scales
        self._communicator, self._steady = equations.communicator, equations.values.copy()
        system = equations.plan.system
        self._is_stepped = np.array([[not system.named(name).is_balanced] for name in equations.names])
        self._origin = self._steady

    def _size(self, vector: np.ndarray) -> float:
        return float((magnitudes(vector, self._communicator) / self._scales).max())

    def _products(self, vector: np.ndarray, others: Sequence[np.ndarray]) -> list[float]:
        """No value of a vector of length 1 is above 1."""
        return products(vector, others, [*[1.0] * len(others), self._size(vector)], self._scales, self._communicator)

    def length_of(self, vector: np.ndarray) -> float:
        size = self._size(vector)
        return math.sqrt(products(vector, [vector], [size, size], self._scales, self._communicator)[0])

    def _stepped(self, disturbance: np.ndarray) -> np.ndarray | None:
        equations = self._equations
        equations.values[...] = self._origin
        np.add(self._steady, disturbance, out=equations.base)
        is_found = self._newton.refine(_ACCURACY * _DISTURBANCE * self._scales, _ACCURACY)
        return (equations.values - self._origin) * self._is_stepped if is_found else None

    def rightmost(self, length: float, start: np.ndarray) -> tuple[complex, float, np.ndarray] | None:
        """Of the mode that grows fastest: h λ, how far that may be off, and its shape. None if a solve fails."""
        equations = self._equations
        equations.values[...] = self._origin = self._steady
        equations.set_pace(1 / length)
        self._newton.linearise()
        if self._stepped(0 * start) is None:
            return None
        self._origin, basis, matrix = (
            equations.values.copy(),
            [start / self.length_of(start)],
            np.zeros((_STEPS + 1, _STEPS)),
        )
        for count in range(1, _STEPS + 1):
            size = _DISTURBANCE / self._size(basis[-1])
            if (vector := self._stepped(size * basis[-1])) is None:
                return None
            vector /= size
            for _ in range(2):
                shares = self._products(vector, basis)
                combination([1, *(-share for share in shares)], [vector, *basis], vector)
                matrix[:count, count - 1] += shares
            matrix[count, count - 1] = self.length_of(vector)
            if matrix[count, count - 1] < 10 * _ACCURACY * np.abs(matrix).max():
                break
            basis.append(vector / matrix[count, count - 1])
        rate, doubt, shares = on_root(self._communicator, lambda: _fastest_mode(matrix[: count + 1, :count]))
        return rate, doubt, combination(shares, basis[:count])


def _fastest_mode(matrix: np.ndarray) -> tuple[complex, float, list[float]]:
    """From Arnoldi's matrix. A mode that the step damps to next to nothing is lost in the errors of the solves."""
    factors, shapes = np.linalg.eig(matrix[:-1])
    errors = np.abs(matrix[-1, -1] * shapes[-1]) + _ACCURACY
    factors = np.where(np.abs(factors) > 100 * _ACCURACY, factors, 100 * _ACCURACY)
    rates, doubts = 1 - 1 / factors, errors / np.abs(factors) ** 2
    best = int(np.argmax(rates.real - doubts))
    shape = shapes[:, best]
    return complex(rates[best]), float(doubts[best]), (shape.real + shape.imag).tolist()


def fastest_growth(
    equations: Equations, scales: np.ndarray, start: np.ndarray, bound: float, longest: float
) -> complex | None:
    """The rate of a mode that grows at the steady state in the equations' guess: 0 if none is found. Collective.

    It is None if that cannot be told. `start` is any disturbance that has all modes in it, and `longest` the slowest
    time.
    """
    arnoldi, length, shape = _Arnoldi(equations, scales), min(0.5 / bound, longest), start
    earlier = 0.0
    while found := arnoldi.rightmost(length, shape):
        rate, doubt, shape = found
        if rate.real > max(_GROWING, doubt):
            # A slight growth may be an error of the solves, which a longer step would not find at the same rate.
            if rate.real > _SURELY_GROWING or length >= longest or abs(rate.real / length - earlier) < 0.5 * earlier:
                return rate / length
            earlier = rate.real / length
        if length >= longest or (rate.real < -1 and doubt < 0.01):
            return 0j
        # The shape alone might lack a slower mode altogether.
        length, shape = (
            _RUNG * length,
            combination((1 / arnoldi.length_of(shape), 0.01 / arnoldi.length_of(start)), (shape, start)),
        )
    return None
