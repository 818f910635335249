"""Sums over distributed vectors, with the same bits on any ranks. A vector has a row for each species."""

import ctypes
import math
from collections.abc import Sequence

import numpy as np

from mpird.kernels.native.translation import array_at, bits_of
from mpird.kernels.routines import Doubles, Longs, routine
from mpird.parallel.agreement import largest_of, sum_of
from mpird.parallel.world import Communicator

# A product is rounded to so many bits of the largest that it could be. A chunk's sum then fits an integer, and a chunk
# fits the first cache.
_BITS, _CHUNK = 50, 1024
# Adding this to a smaller number rounds it to a whole one, which is then found in the sum's last bits.
_ROUNDER = 1.5 * 2.0**52
_DOUBLE, _MAGNITUDE, _LOW_HALF = np.float64, (1 << 63) - 1, (1 << 32) - 1


def _find_largest(rows: int, count: int, values: Doubles, largest: Longs) -> None:
    """Magnitudes order as their bits do, with NaN on top."""
    for row in range(rows):
        found = 0
        for place in range(row * count, (row + 1) * count):
            found = max(found, bits_of(values[place]) & _MAGNITUDE)
        largest[row] = found


def _add_products(
    rows: int, count: int, values: Doubles, others: Longs, how_many: int, scales: Doubles, sums: Longs
) -> None:
    """For each other vector, the high and the low half of the sum of its scaled products with this one."""
    for row in range(rows):
        for first in range(row * count, (row + 1) * count, _CHUNK):
            for number in range(how_many):
                other, whole = array_at(others[number], _DOUBLE), 0
                own_scale, other_scale = scales[how_many * rows + row], scales[number * rows + row]
                for place in range(first, min(first + _CHUNK, (row + 1) * count)):
                    product = (own_scale * values[place]) * (other_scale * other[place])
                    whole += bits_of(product + _ROUNDER) - bits_of(_ROUNDER)
                sums[2 * number] += whole >> 32
                sums[2 * number + 1] += whole & _LOW_HALF


def _combine(size: int, result: Doubles, vectors: Longs, how_many: int, factors: Doubles) -> None:
    for first in range(0, size, _CHUNK):
        leading, factor = array_at(vectors[0], _DOUBLE), factors[0]
        for place in range(first, min(first + _CHUNK, size)):
            result[place] = factor * leading[place]
        for number in range(1, how_many):
            other, factor = array_at(vectors[number], _DOUBLE), factors[number]
            for place in range(first, min(first + _CHUNK, size)):
                result[place] += factor * other[place]


def _address(vector: np.ndarray) -> int:
    """Of a contiguous array. This is several times quicker than `vector.ctypes.data`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(vector.data))


def _addresses(vectors: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([*map(_address, vectors)], np.int64)


def combination(
    factors: Sequence[float], vectors: Sequence[np.ndarray], result: np.ndarray | None = None
) -> np.ndarray:
    """Σ factor × vector, in one pass. The result may be the first vector, and no other."""
    result = np.empty(vectors[0].shape) if result is None else result
    addresses, numbers = _addresses(vectors), np.array(factors, float)
    routine(_combine).unchecked(result.size, _address(result), _address(addresses), len(vectors), _address(numbers))
    return result


def magnitudes(vector: np.ndarray, communicator: Communicator) -> np.ndarray:
    """Each species' largest, which is infinite if any value is not finite. Collective."""
    largest = np.empty(len(vector))
    routine(_find_largest).unchecked(*vector.shape, _address(vector), _address(largest))
    return largest_of(communicator, largest)


def products(
    vector: np.ndarray,
    others: Sequence[np.ndarray],
    sizes: Sequence[float],
    scales: np.ndarray,
    communicator: Communicator,
) -> list[float]:
    """The inner products of a vector with some others, with each species in units of its scale. Collective.

    `sizes` bound the values in those units: for each of the others, and last for the vector itself. The products are
    added as integers, so their order cannot matter.
    """
    powers = [_BITS // 2 - math.frexp(size)[1] for size in sizes]
    factors, sums = np.ldexp(1 / scales, np.array(powers)[:, None]), np.zeros((len(others), 2), np.int64)
    routine(_add_products)(*vector.shape, vector, _addresses(others), len(others), factors, sums)
    sum_of(communicator, sums)
    return [
        math.ldexp((high << 32) + low, -power - powers[-1])
        for (high, low), power in zip(sums.tolist(), powers, strict=False)
    ]
