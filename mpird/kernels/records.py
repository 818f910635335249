"""The records that Python, the driver and the generated kernels share. Triples are (z, y, x)."""

from typing import Any

import numpy as np
from llvmlite import ir

from mpird.kernels.native.building import INT64


def _record(singles: str, triples: str = "") -> np.dtype:
    fields = [(name, np.int64) for name in singles.split()]
    return np.dtype([*fields, *((name, np.int64, 3) for name in triples.split())])


def offset_of(record: np.dtype, name: str) -> int:
    assert record.fields
    return record.fields[name][1]


# One call of a kernel: apply stage `variant` to the box from `low` to `high`. The first nine are
# addresses, those of fields being of cell (0, 0, 0). Strides count elements. `queue` is the address of a
# count, followed by that many addresses of rows. The kernel prefetches them, from the last, and lowers the count.
# The fields that have no ghosts are found from `still_source` and `still_target`, which may be equal.
# `peaks` holds a vector for each of a stage's peaks, with the largest value that each lane has seen.
# `row_ends` is the address of pairs along x: a ghost, and the cell that the kernel copies into it.
# `activity` is the address of each row's `words` pairs of bit sets: its plain vectors, and its live ones.
# The last three are for the interpreter: each stage's `ENTRY`, and room for its registers and for a batch's `PLACE`s.
TASK = _record(
    "source target still_source still_target static kept scratch scalars peaks variant seed step field_stride "
    "scratch_stride queue row_ends row_end_count activity words programs registers places",
    "stride low high size start count",
)


def read_task(builder: ir.IRBuilder, task: Any) -> dict[str, Any]:
    """The entries of the `TASK` record that a pointer leads to."""
    entries = {}
    for name, (kind, offset, *_) in (TASK.fields or {}).items():
        words = [builder.load(builder.gep(task, [INT64(offset // 8 + n)])) for n in range(kind.itemsize // 8)]
        entries[name] = words if kind.shape else words[0]
    return entries


# A box that moves by `low_slope` and `high_slope` with each of `levels` levels, the first being
# `level` of the round, and is worked through in tiles. Along x it counts vectors. A thread's round is a table of
# these, with other actions between them: the two halves of an exchange, and waiting for the other threads. An exchange
# is of the `levels` planes that begin at `low`, or of the whole halo if both are 0.
SWEEP = _record("action level levels", "low high low_slope high_slope tile")
COMPUTE, SEND, RECEIVE, MEET = range(4)

# What the driver needs besides. `even` and `odd` hold the levels with such numbers. A table of
# scalars has a row for each step, `row` bytes apart. `variants` is the address of each step's `stages` variants,
# `variant_row` entries apart. `faces` holds what is behind each side. No cell is live outside the box from `live_low`
# to `live_high`. `exchange` is the function that sends and receives a `HALO`, or 0. Each buffer's `halos` lead to one
# for each number of planes. `kernel` and `walls` are functions of a task. Where one is the interpreter, its `programs`
# say what it does.
CONTEXT = _record(
    "even odd still_even still_odd static item_size fields diffusing step stages variants variant_row last_level "
    "scan_every prefetches kernel programs scalars row walls wall_programs wall_scalars wall_row "
    "exchange even_halos odd_halos",
    "halo reach unit low_faces high_faces live_low live_high",
)
# Values from 0 up are variants of the walls' kernel.
NEIGHBOUR, MIRROR, WRAP = -1, -2, -3

# What one thread works with: the addresses of the `CONTEXT`, of its own `TASK` and of the `TEAM`, and its number there.
# `boxes` is room for 27 `BOX`es. `extremes` has two integers for each field, which the scan raises.
WORKER = _record("context task team number boxes extremes queue_length")
BOX = _record("", "low high")

# One exchange. `start` and `wait` are MPI's functions, for `requests` requests. `post` is a rank's `POST`.
HALO = _record("post parcels parcel_count start wait requests handles statuses")
# What all of a rank's exchanges share: their count, the time in them, MPI's last error, and functions of the C library.
POST = _record("count nanoseconds error clock clock_id seconds_now nanoseconds_now give_way", "stride")
# A message that is packed, and its reply. `sent` and `received` are the offsets of boxes of `fields` × `shape`. They,
# the rows and all strides here count bytes. Where `slot_bytes` is not 0, `outbox` and `inbox` are mailboxes.
PARCEL = _record("sent received outbox inbox slot_bytes fields field_stride", "shape")

# What a rank's threads share. `meet` is the function that waits for them all, or 0 for a lone thread. From `tables` to
# `failed_in` is the work in hand: `tables` leads to the address of each thread's table, or is 0 to end the threads.
# The last six are the C library's, for sleeping.
TEAM = _record(
    "meet size tables first depth rounds largest_allowed failed_in arrived generation sleepers "
    "mutex condition lock unlock sleep wake"
)
