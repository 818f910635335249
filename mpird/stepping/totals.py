"""The extremes and the total of a distributed field, with the same bits on any process grid."""

import functools
import math
from fractions import Fraction

import numpy as np

from mpird.lattice.geometry import Block
from mpird.model.sampling import SLAB_CELLS
from mpird.parallel.agreement import largest_of
from mpird.parallel.world import Communicator

_LIMB_BITS, _LIMBS = 36, 3
_CELLS_IN_CACHE = 1 << 14


def extremes(field: np.ndarray, inside: np.ndarray | None, communicator: Communicator) -> tuple[float, float]:
    lowest, highest = math.inf, -math.inf
    for slab in Block((0,) * field.ndim, field.shape).slabs(SLAB_CELLS):
        values, kept = field[slab.slices], True if inside is None else inside[slab.slices] != 0
        lowest, highest = (
            float(values.min(initial=lowest, where=kept)),
            float(values.max(initial=highest, where=kept)),
        )
    # Adding zero turns -0 into 0, which would otherwise depend on the order of the ranks.
    lowest, negated = communicator.allreduce(np.array([lowest, -highest]), op=np.minimum)
    return float(lowest) + 0.0, 0.0 - float(negated)


def amount(field: np.ndarray, volumes: np.ndarray | None, communicator: Communicator) -> float:
    """The sum of the values, each times its cell's share of volume."""
    factors = [field] if volumes is None else [field, volumes]
    sizes = largest_of(communicator, np.array([max(one.max(), -one.min()) for one in factors], float))
    return exact_sum(field, float(sizes.prod()), communicator, volumes)


def exact_sum(field: np.ndarray, bound: float, communicator: Communicator, weights: np.ndarray | None = None) -> float:
    """The sum of values no larger than `bound`, added as integers so that their order cannot matter.

    Each value is scaled by a power of 2, and cut into three whole numbers of 36 bits. A slab's sum of each is exact.
    """
    shift, whole = _LIMB_BITS - math.frexp(bound)[1], 0
    for slab in Block((0,) * field.ndim, field.shape).slabs(_CELLS_IN_CACHE):
        rest, limbs = field[slab.slices].astype(float), []
        if weights is not None:
            rest *= weights[slab.slices]
        # In two factors, as one could overflow.
        rest *= 2.0 ** (shift // 2)
        rest *= 2.0 ** (shift - shift // 2)
        for _ in range(_LIMBS):
            limb = np.rint(rest)
            limbs.append(int(limb.sum()))
            rest -= limb
            rest *= 2.0**_LIMB_BITS
        whole += functools.reduce(lambda high, low: (high << _LIMB_BITS) + low, limbs)
    result = communicator.allreduce(whole) * Fraction(2) ** (-shift - (_LIMBS - 1) * _LIMB_BITS)
    return float(result) if abs(result) < 1e308 else math.copysign(math.inf, result > 0 or -1)
