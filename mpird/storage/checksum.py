"""A checksum that ranks can add up in any order, so that it does not depend on the process grid."""

import numpy as np

from mpird.lattice.geometry import Block

MODULUS = 1 << 64
_ROW_FACTOR = 0x9E3779B97F4A7C16
_CELLS_AT_ONCE = 1 << 15


def checksum(values: np.ndarray, block: Block, shape: tuple[int, ...]) -> int:
    """A block's share of Σ (w xor w≫32) · (2 ix + 1) · (F · row + 1) mod 2⁶⁴, where w is a cell's bits.

    Both weights are odd, so any change to one cell shows. `shape` is the whole array's.
    """
    result = 0
    for slab in block.slabs(_CELLS_AT_ONCE):
        words = values[slab.within(block)].view(f"u{values.itemsize}").astype(np.uint64, copy=False)
        folded = words >> 32
        folded ^= words
        columns = np.arange(2 * slab.start[-1] + 1, 2 * slab.slices[-1].stop, 2, dtype=np.uint64)
        rows = np.ravel_multi_index(np.ogrid[(slice(1), *slab.slices[:-1])], (1, *shape[:-1])).ravel()
        result += int(folded.reshape(len(rows), -1) @ columns @ (rows.astype(np.uint64) * _ROW_FACTOR + 1))
    return result % MODULUS
