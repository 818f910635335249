"""The records that Python, the driver and the generated kernels share. Triples are (z, y, x)."""

import numpy as np


def _record(singles: str, triples: str = "") -> np.dtype:
    fields = [(name, np.int64) for name in singles.split()]
    return np.dtype([*fields, *((name, np.int64, 3) for name in triples.split())])


# One call of a kernel: apply stage `variant` to the box from `low` to `high`. The first seven are
# addresses, those of fields being of cell (0, 0, 0). Strides count elements. `queue` is the address of a
# count, followed by that many addresses of rows. The kernel prefetches them, from the last, and lowers the count.
# `peaks` holds a vector for each of a stage's peaks, with the largest value that each lane has seen.
# `row_ends` is the address of pairs along x: a ghost, and the cell that the kernel copies into it.
TASK = _record(
    "source target static kept scratch scalars peaks variant seed step field_stride scratch_stride queue row_ends "
    "row_end_count",
    "stride low high size start count",
)

# A box that moves by `low_slope` and `high_slope` with each of `levels` levels, the first being
# `level` of the round, and is worked through in tiles. Along x it counts vectors.
SWEEP = _record("level levels", "low high low_slope high_slope tile")

# What the driver needs besides. `even` and `odd` hold the levels with such numbers. A table of
# scalars has a row for each step, `row` bytes apart. `variants` is the address of each step's `stages` variants,
# `variant_row` entries apart. `faces` holds what is behind each side.
CONTEXT = _record(
    "even odd static item_size fields diffusing step stages variants variant_row last_level scan_every prefetches "
    "kernel scalars row walls wall_scalars wall_row",
    "halo reach unit low_faces high_faces",
)
# Values from 0 up are variants of the walls' kernel.
NEIGHBOUR, MIRROR, WRAP = -1, -2, -3
