"""Warnings about pools that have gone negative, or that rounding may have moved."""

import numpy as np

from mpird.methods.plan import Plan
from mpird.stepping.pools.coupling import Stretch
from mpird.stepping.pools.standing import Standing

# The share of its size by which rounding may move a pool in one stretch.
_MOST_NOISE = 1e-4


class Doubts:
    def __init__(self, plan: Plan) -> None:
        self._pools, self._tolerance, self._is_single = plan.system.pools, plan.tolerance, plan.dtype.itemsize == 4
        self._lowest, self._noise = np.zeros((2, len(self._pools)))
        self._said: set[tuple[str, str]] = set()

    def note(self, stretch: Stretch) -> None:
        values, peaks = np.array(stretch.outcome.pools), np.array(stretch.outcome.peaks[: len(self._pools)])
        self._noise = np.maximum(self._noise, stretch.noise)
        is_negative = values < -self._tolerance * peaks - 100 * self._noise
        self._lowest = np.minimum(self._lowest, np.where(is_negative, values, 0))

    def new(self, standing: Standing, usual: float) -> list[str]:
        """Those not yet given. A pool that is still empty is set against a `usual` value on the lattice."""
        found = {}
        for pool, lowest, noise, peak in zip(self._pools, self._lowest, self._noise, standing.peaks, strict=False):
            if lowest < 0 <= pool.initial:
                found[pool.name, "negative"] = (
                    f"{pool.name} has gone negative, to {lowest:.3g}. It is not clipped. If it is a concentration, "
                    "check the signs in its reaction."
                )
            if noise > _MOST_NOISE * max(peak, usual) > 0:
                mend = (
                    "Use double precision" if self._is_single else "Raise its capacity and its exchange in proportion"
                )
                found[pool.name, "noisy"] = (
                    f"{pool.name} may be far off: it is so small, and its exchange so slow, that what it gains is lost "
                    f"in the rounding of the lattice's total. {mend}."
                )
        new = [text for kind, text in found.items() if kind not in self._said]
        self._said |= found.keys()
        return new
