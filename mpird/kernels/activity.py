"""Which vectors of a block hold live cells, and which of those are plain: as bit sets for each row."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpird.lattice.geometry import Block

# Vectors in a word. A bit is left for a carry, and the top bit of a row's first live word says that its ends are live.
WORD = 62
# A bundle looks at the rows beyond a block's last.
SPARE_ROWS = 1
_CELLS_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Activity:
    table: np.ndarray
    """With axes (z, y, word, plain or live)."""
    low: np.ndarray
    high: np.ndarray
    """The box around all that is live, counting vectors along x."""
    live_cells: int


def find_activity(
    size: tuple[int, ...], width: int, halo: int, kinds: Callable[[tuple[slice, ...]], tuple[np.ndarray, np.ndarray]]
) -> Activity:
    """Pack the kinds of a block's cells into bit sets. A vector is plain if all its cells are, and live if any is.

    `kinds` says which cells of a part of the block are plain, and which are live. It has three axes.
    """
    vectors = -(-size[2] // width)
    words, cells = -(-vectors // WORD), 0
    table = np.zeros((size[0] + SPARE_ROWS, size[1] + SPARE_ROWS, words, 2), np.uint64)
    seen = [np.zeros(count, bool) for count in (*size[:2], words * WORD)]
    for rows in Block((0, 0), size[:2]).slabs(max(1, _CELLS_AT_ONCE // size[2])):
        plain, live = kinds((*rows.slices, slice(0, size[2])))
        cells += int(np.count_nonzero(live))
        for column, (marks, combine) in enumerate(((plain, np.all), (live, np.any))):
            padded = np.zeros((*rows.shape, vectors * width), bool)
            padded[..., : size[2]] = marks
            by_vector = np.zeros((*rows.shape, words * WORD), bool)
            by_vector[..., :vectors] = combine([padded[..., lane::width] for lane in range(width)], axis=0)
            packed = np.packbits(by_vector.reshape(*rows.shape, words, WORD), axis=-1, bitorder="little")
            table[rows.slices][..., column] = packed.view("<u8")[..., 0]
        has_ends = live[..., :halo].any(axis=-1) | live[..., max(0, size[2] - halo) :].any(axis=-1)
        table[rows.slices][..., 0, 1] |= has_ends.astype(np.uint64) << np.uint64(63)
        for axis, part in enumerate((*rows.slices, slice(None))):
            seen[axis][part] |= by_vector.any(axis=tuple({0, 1, 2} - {axis}))
    if not cells:
        return Activity(table, np.zeros(3, int), np.zeros(3, int), 0)
    # With a margin, so that an axis thinner than the halo is never cut.
    low, high = np.array([np.flatnonzero(one)[[0, -1]] for one in seen]).T
    return Activity(table, np.maximum(low - halo, 0), np.minimum(high + 1 + halo, (*size[:2], vectors)), cells)
