"""The compiled loop around the kernels: tiles, levels, ghost cells, the finite check, exchanges and threads.

A level is one stage applied to the whole block. Each box of a level writes the ghosts that mirror or
wrap its own cells, so walls need no pass of their own and tiles can run many levels deep.

These functions never run as Python. `native/translation.py` turns them into machine code, and says what they may use.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from mpird.kernels.native.cache import compiled
from mpird.kernels.native.compiling import MachineCode, with_llvm
from mpird.kernels.native.intrinsics import FLUSH_SUBNORMALS, call_function, float_mode, set_float_mode
from mpird.kernels.native.translation import address_of, array_at, record_at, translate
from mpird.kernels.records import BOX, COMPUTE, CONTEXT, MEET, NEIGHBOUR, SWEEP, TASK, TEAM, WORKER, WRAP
from mpird.lattice.ghosts import ghost_origin

_INTEGER, _SWEEP_BYTES = np.int64, SWEEP.itemsize
# The integer type that is as wide as a cell's value, and its sign bit. They are given when the driver is translated.
_BITS: Any = None
_SIGN: Any = None


def _copy(task: Any, fields: int, offset: int) -> None:
    """Give each cell of the task's box the value that lies `offset` elements further on."""
    cells, low, high = array_at(task.target, _BITS), task.low, task.high
    first, stop, row_stride = low[2], high[2], task.stride[1]
    rows = high[1] - low[1]
    for field in range(fields):
        for z in range(low[0], high[0]):
            corner = field * task.field_stride + z * task.stride[0] + low[1] * row_stride
            if stop - first == 1:
                for y in range(rows):
                    cell = corner + y * row_stride + first
                    cells[cell] = cells[cell + offset]
            else:
                for y in range(rows):
                    for cell in range(corner + y * row_stride + first, corner + y * row_stride + stop):
                        cells[cell] = cells[cell + offset]


def _fill_ghosts(context: Any, task: Any, boxes: Any, level: int) -> None:
    """Fill the ghosts of the box in `boxes[0]`: along x, then y, then z, so that corners come out right.

    The ghosts that one axis fills are added to `boxes`, and the next axis extends those too.
    Where the task lists row ends, the kernel that computed the box has done those along x.
    """
    count = 1
    task.scalars = context.wall_scalars + (level + 1) // context.stages * context.wall_row
    task.programs = context.wall_programs
    for axis in range(2, -1, -1):
        size, earlier = task.size[axis], count
        low_first, low_stop, high_first, high_stop = 0, -context.halo[axis], size + context.halo[axis], size
        # Layer by layer, as on a lattice thinner than the halo a ghost mirrors another.
        for turn in range(2 * context.halo[axis]):
            layer, is_high = turn >> 1, turn & 1
            face = context.high_faces[axis] if is_high else context.low_faces[axis]
            ghost = size + layer if is_high else -1 - layer
            origin = ghost_origin(ghost, size, face == WRAP)
            if face == NEIGHBOUR or not boxes[0].low[axis] <= min(max(origin, 0), size - 1) < boxes[0].high[axis]:
                continue
            if is_high:
                high_first, high_stop = min(high_first, ghost), max(high_stop, ghost + 1)
            else:
                low_first, low_stop = min(low_first, ghost), max(low_stop, ghost + 1)
            if axis == 2 and level >= 0 and task.row_end_count:
                continue
            offset = (origin - ghost) * task.stride[axis]
            for box in range(earlier):
                for other in range(3):
                    task.low[other] = ghost if other == axis else boxes[box].low[other]
                    task.high[other] = ghost + 1 if other == axis else boxes[box].high[other]
                if face < 0:
                    _copy(task, context.diffusing, offset)
                else:
                    task.source = task.target + offset * context.item_size
                    task.static = context.static + offset * context.item_size
                    task.variant = face
                    call_function(context.walls, address_of(task))
        for box in range(2 * earlier):
            first, stop = high_first if box & 1 else low_first, high_stop if box & 1 else low_stop
            if first < stop:
                extended, added = boxes[box >> 1], boxes[count]
                for other in range(3):
                    added.low[other], added.high[other] = extended.low[other], extended.high[other]
                added.low[axis], added.high[axis] = first, stop
                count += 1


def _scan(context: Any, task: Any, extremes: Any) -> int:
    """Raise each field's largest positive and negative magnitude, as bit patterns, and return the largest of all.

    Floats of one sign order as their bits do, with infinity and NaN on top, and integer maxima vectorise.
    """
    largest = 0
    for field in range(context.fields):
        cells = array_at(task.target if field < context.diffusing else task.still_target, _BITS)
        positive, negative = extremes[2 * field], extremes[2 * field + 1]
        for z in range(task.low[0], task.high[0]):
            for y in range(task.low[1], task.high[1]):
                row = field * task.field_stride + z * task.stride[0] + y * task.stride[1]
                for cell in range(row + task.low[2], row + task.high[2]):
                    positive, negative = max(positive, cells[cell]), max(negative, cells[cell] ^ _SIGN)
        extremes[2 * field], extremes[2 * field + 1] = positive, negative
        largest = max(largest, positive, negative)
    return largest


def _place_box(context: Any, task: Any, box: Any, sweep: Any, tile: int, level: int) -> int:
    """Put a tile's box at a level into `box` and the task. Returns 1, or 0 if it is empty, or -1 past the last tile.

    Tiles go by z, then y, then x, and lean back by the stencil's reach at each level, so that their
    inputs are ready.
    """
    has_cells = 1
    for axis in range(3):
        low, high, size, reach = sweep.low[axis], sweep.high[axis], sweep.tile[axis], context.reach[axis]
        falling = sweep.high_slope[axis]
        span, corner = high - low + (sweep.levels - 1) * (reach + falling), low - level * reach
        # On a small block, these divisions would cost as much as the cells.
        if span > size:
            tiles = (span + size - 1) // size
            corner += tile % tiles * size
            tile //= tiles
        first, stop = (max(corner, low + level * sweep.low_slope[axis]), min(corner + size, high + level * falling))
        first, stop = max(first, context.live_low[axis]), min(stop, context.live_high[axis])
        has_cells &= first < stop
        box.low[axis] = task.low[axis] = first * context.unit[axis]
        box.high[axis] = task.high[axis] = min(stop * context.unit[axis], task.size[axis])
    return -1 if tile else has_cells


def _queue_rows(worker: Any, context: Any, task: Any, sweep: Any, tile: int, first: int) -> None:
    """Queue the rows that a tile must get from memory, to be fetched while the tile before it is computed.

    Those are all of its first level's, and in 3D the rows at each level that it shares with the last column of tiles.
    It moves the task's box.
    """
    count, reach, queue = 0, context.reach, array_at(task.queue, _INTEGER)
    for rise in range(sweep.levels - 1 if reach[0] else 0, -2, -1):
        if _place_box(context, task, record_at(worker.boxes, BOX), sweep, tile, max(rise, 0)) <= 0:
            continue
        # The last turn is for the first level's target.
        buffer = context.odd if (first + rise) & 1 else context.even
        ahead, margin = reach[0] * (rise >= 0), reach[1] * (rise >= 0)
        top = task.low[1] if rise > 0 else task.high[1]
        for z in range(task.high[0] + ahead - 1, task.low[0] + ahead - 1, -1):
            for y in range(top + margin - 1, task.low[1] - margin - 1, -1):
                count = min(count + 1, worker.queue_length - 1)
                queue[count] = buffer + (z * task.stride[0] + y * task.stride[1] + task.low[2]) * context.item_size
    queue[0] = count


def _compute(context: Any, task: Any, level: int) -> None:
    """Compute level + 1 on the task's box. Level 0 is given."""
    task.source = context.odd if level & 1 else context.even
    task.target = context.even if level & 1 else context.odd
    task.still_source = context.still_odd if level & 1 else context.still_even
    task.still_target = context.still_even if level & 1 else context.still_odd
    if level >= 0:
        step = level // context.stages
        task.variant = array_at(context.variants, _INTEGER)[level + step * (context.variant_row - context.stages)]
        task.scalars, task.step = context.scalars + step * context.row, context.step + step
        task.static, task.programs = context.static, context.programs
        call_function(context.kernel, address_of(task))


def _work_through(worker: Any, context: Any, sweep: Any, lowest: int) -> int:
    """Take each tile of a sweep through all its levels, from `lowest`. Returns the largest bits that a scan has met."""
    task, boxes = record_at(worker.task, TASK), array_at(worker.boxes, BOX)
    tile = placed = largest = 0
    while placed >= 0:
        if context.prefetches and sweep.levels > 1:
            _queue_rows(worker, context, task, sweep, tile + 1, lowest)
        for rise in range(sweep.levels):
            placed, level = _place_box(context, task, boxes[0], sweep, tile, rise), lowest + rise
            if placed > 0:
                _compute(context, task, level)
                if level >= 0 and (level == context.last_level or (level + 1) % context.scan_every == 0):
                    largest = max(largest, _scan(context, task, array_at(worker.extremes, _BITS)))
                _fill_ghosts(context, task, boxes, level)
        tile += 1
    return largest


def _exchange(context: Any, task: Any, sweep: Any, is_odd: int) -> None:
    """One half of the exchange of a buffer's halo, or of some planes of it."""
    halo = array_at(context.odd_halos if is_odd else context.even_halos, _INTEGER)[sweep.levels]
    buffer = context.odd if is_odd else context.even
    call_function(context.exchange, halo, sweep.action, buffer + sweep.low[0] * task.stride[0] * context.item_size)


def _take_rounds(worker: Any, team: Any) -> int:
    """Do this thread's part of the team's rounds, up to one that meets a non-finite value. Returns how many ran."""
    context, tables, done = record_at(worker.context, CONTEXT), array_at(team.tables, _INTEGER), 0
    # `failed_in` names a round, so that a thread which is slow to look does not stop one round too soon.
    while done < team.rounds and done <= team.failed_in:
        for address in range(tables[worker.number], tables[worker.number + 1], _SWEEP_BYTES):
            sweep = record_at(address, SWEEP)
            lowest = team.first + done * team.depth + sweep.level
            if sweep.action == MEET:
                call_function(team.meet, worker.team)
            elif sweep.action == COMPUTE:
                if _work_through(worker, context, sweep, lowest) > team.largest_allowed:
                    team.failed_in = done
            elif context.exchange:
                _exchange(context, record_at(worker.task, TASK), sweep, lowest & 1)
        done += 1
    return done


def _drive(address: int) -> int:
    """Run the rounds that the team has been given, and return how many ran.

    Any thread but the first then waits for more, until the team is closed.
    """
    worker, mode, done = record_at(address, WORKER), float_mode(), 0
    team = record_at(worker.team, TEAM)
    set_float_mode(mode | FLUSH_SUBNORMALS)
    while True:
        if team.meet:
            call_function(team.meet, worker.team)
        if not team.tables:
            break
        done = _take_rounds(worker, team)
        if team.meet:
            call_function(team.meet, worker.team)
        if not worker.number:
            break
    set_float_mode(mode)
    return done


def driver_identity(dtype: np.dtype) -> str:
    return f"driver {dtype.name}"


def load_driver(dtype: np.dtype) -> Callable[[int], int]:
    """The driver as a function of a `WORKER`'s address. Other Python threads run while it does."""

    def compile_it() -> MachineCode:
        bits = np.dtype(f"i{dtype.itemsize}")
        return with_llvm(translate(_drive, _BITS=bits, _SIGN=np.iinfo(bits).min), vectorises=True)

    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(compiled(driver_identity(dtype), compile_it))
