"""Sums of one distributed array under several fixed sets of weights, with the same bits on any process grid."""

import math

import numpy as np

from mpird.lattice.geometry import Block
from mpird.parallel.agreement import largest_of
from mpird.parallel.world import Communicator

# A slab's sum of terms up to 2⁴⁸ fits in 64 bits.
_TERM_BITS, _SLAB_CELLS = 48, 1 << 14
_MANTISSA_BITS = 52


class WeightedSums:
    """Each term is rounded to 2⁻⁴⁸ of a bound on them all, and they are added as integers, in any order.

    That takes three passes over a slab, where `exact_sum` takes five times as many for its further bits.
    """

    def __init__(self, weights: np.ndarray, communicator: Communicator) -> None:
        """`weights` has axes (sum, …). Collective."""
        self._weights, self._communicator = weights, communicator
        self._heaviest = [self._largest(own) for own in weights]
        self.largest = 0.0
        """The largest size among the values that were last summed."""
        shape = weights.shape[1:]
        self._slabs = [slab.slices for slab in Block((0,) * len(shape), shape).slabs(_SLAB_CELLS)]

    def _largest(self, values: np.ndarray) -> float:
        own = np.array([values.max(initial=0), -values.min(initial=0)], float)
        return float(largest_of(self._communicator, own).max())

    def __call__(self, values: np.ndarray) -> list[float]:
        """NaN if a term is not finite, or the sum could overflow. Collective."""
        largest = self.largest = self._largest(values)
        bounds = [largest * heaviest for heaviest in self._heaviest]
        if not all(bound < 1e290 for bound in bounds):
            return [math.nan] * len(bounds)
        units = [math.frexp(max(bound, 1e-290))[1] - _TERM_BITS for bound in bounds]
        # Near 1.5 × 2⁵² units, doubles are one unit apart. So adding that rounds a term, and its bits then count units.
        offsets = np.ldexp(1.5, _MANTISSA_BITS + np.array(units))
        counts = np.zeros(len(bounds), object)
        for slab in self._slabs:
            own = np.ascontiguousarray(values[slab], float)
            terms = np.empty(own.shape)
            for number, (offset, bits) in enumerate(zip(offsets, offsets.view(np.int64).tolist(), strict=True)):
                np.multiply(own, self._weights[number][slab], out=terms)
                terms += offset
                # The offsets' bits overflow, but drop out modulo 2⁶⁴.
                counts[number] += (int(terms.view(np.int64).sum()) - own.size * bits + 2**63) % 2**64 - 2**63
        return [math.ldexp(*pair) for pair in zip(self._communicator.allreduce(counts), units, strict=True)]
