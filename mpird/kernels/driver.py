"""The compiled loop around the kernels: tiles, levels, ghost cells, the finite check, exchanges and threads.

A level is one stage applied to the whole block. Each box of a level writes the ghosts that mirror or
wrap its own cells, so walls need no pass of their own and tiles can run many levels deep.
"""

import functools
from typing import Any

import numba
import numpy as np

from mpird.kernels.cache import compiled
from mpird.kernels.intrinsics import (
    FLUSH_SUBNORMALS,
    call_function,
    call_kernel,
    float_mode,
    inner,
    pointer_at,
    record_at,
    set_float_mode,
)
from mpird.kernels.records import COMPUTE, CONTEXT, MEET, NEIGHBOUR, SWEEP, TASK, TEAM, WRAP
from mpird.lattice.ghosts import ghost_origin

_ghost_origin = inner(ghost_origin)
_SWEEP_BYTES = SWEEP.itemsize


@inner
def _copy(task: Any, fields: int, offset: int, cells: Any) -> None:
    low, high = task.low, task.high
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


@inner
def _fill_ghosts(context: Any, task: Any, boxes: Any, level: int, extremes: Any) -> None:
    """Fill the ghosts of the box in `boxes[0]`: along x, then y, then z, so that corners come out right.

    Where the task lists row ends, the kernel that computed the box has done those along x.
    """
    count = 1
    task.scalars = context.wall_scalars + (level + 1) // context.stages * context.wall_row
    for axis in range(2, -1, -1):
        size, earlier = task.size[axis], count
        low_first, low_stop, high_first, high_stop = 0, -context.halo[axis], size + context.halo[axis], size
        # Layer by layer, as on a lattice thinner than the halo a ghost mirrors another.
        for turn in range(2 * context.halo[axis]):
            layer, is_high = turn >> 1, turn & 1
            face = context.high_faces[axis] if is_high else context.low_faces[axis]
            ghost = size + layer if is_high else -1 - layer
            origin = _ghost_origin(ghost, size, face == WRAP)
            if face == NEIGHBOUR or not boxes[0, axis] <= min(max(origin, 0), size - 1) < boxes[0, 3 + axis]:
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
                    task.low[other] = ghost if other == axis else boxes[box, other]
                    task.high[other] = ghost + 1 if other == axis else boxes[box, 3 + other]
                if face < 0:
                    _copy(task, context.diffusing, offset, pointer_at(task.target, extremes))
                else:
                    task.source = task.target + offset * context.item_size
                    task.static = context.static + offset * context.item_size
                    task.variant = face
                    call_kernel(context.walls, task)
        for box in range(2 * earlier):
            first, stop = (high_first, high_stop) if box & 1 else (low_first, low_stop)
            if first < stop:
                for bound in range(6):
                    boxes[count, bound] = boxes[box >> 1, bound]
                boxes[count, axis], boxes[count, 3 + axis] = first, stop
                count += 1


@inner
def _scan(task: Any, moving: int, extremes: Any) -> int:
    """Raise each field's largest positive and negative magnitude, as bit patterns, and return the largest of all.

    Floats of one sign order as their bits do, with infinity and NaN on top, and integer maxima vectorise.
    """
    sign = extremes.dtype.type(np.iinfo(extremes.dtype).min)
    largest = 0
    for field in range(len(extremes)):
        cells = pointer_at(task.target if field < moving else task.still_target, extremes)
        positive, negative = extremes[field, 0], extremes[field, 1]
        for z in range(task.low[0], task.high[0]):
            for y in range(task.low[1], task.high[1]):
                row = field * task.field_stride + z * task.stride[0] + y * task.stride[1]
                for cell in range(row + task.low[2], row + task.high[2]):
                    positive = max(positive, cells[cell])
                    negative = max(negative, extremes.dtype.type(cells[cell] ^ sign))
        extremes[field, 0], extremes[field, 1] = positive, negative
        largest = max(largest, positive, negative)
    return largest


@inner
def _place_box(context: Any, task: Any, boxes: Any, sweep: Any, tile: int, level: int) -> int:
    """Put a tile's box at a level into the task. Returns 1, or 0 if it is empty, or -1 past the last tile.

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
        boxes[0, axis] = task.low[axis] = first * context.unit[axis]
        boxes[0, 3 + axis] = task.high[axis] = min(stop * context.unit[axis], task.size[axis])
    return -1 if tile else has_cells


@inner
def _queue_rows(context: Any, task: Any, boxes: Any, queue: Any, sweep: Any, tile: int, first: int) -> None:
    """Queue the rows that a tile must get from memory, to be fetched while the tile before it is computed.

    Those are all of its first level's, and in 3D the rows at each level that it shares with the last column of tiles.
    It moves the task's box.
    """
    count, reach = 0, context.reach
    for rise in range(sweep.levels - 1 if reach[0] else 0, -2, -1):
        if _place_box(context, task, boxes, sweep, tile, max(rise, 0)) <= 0:
            continue
        # The last turn is for the first level's target.
        buffer = context.odd if (first + rise) & 1 else context.even
        ahead, margin = (reach[0], reach[1]) if rise >= 0 else (0, 0)
        top = task.low[1] if rise > 0 else task.high[1]
        for z in range(task.high[0] + ahead - 1, task.low[0] + ahead - 1, -1):
            for y in range(top + margin - 1, task.low[1] - margin - 1, -1):
                count = min(count + 1, len(queue) - 1)
                queue[count] = buffer + (z * task.stride[0] + y * task.stride[1] + task.low[2]) * context.item_size
    queue[0] = count


@inner
def _compute(context: Any, task: Any, level: int, variants: Any) -> None:
    """Compute level + 1 on the task's box. Level 0 is given."""
    task.source, task.target = (context.odd, context.even) if level & 1 else (context.even, context.odd)
    task.still_source = context.still_odd if level & 1 else context.still_even
    task.still_target = context.still_even if level & 1 else context.still_odd
    if level >= 0:
        step = level // context.stages
        task.variant = variants[level + step * (context.variant_row - context.stages)]
        task.scalars, task.static, task.step = (
            context.scalars + step * context.row,
            context.static,
            context.step + step,
        )
        call_kernel(context.kernel, task)


# numba optimises a function again inside each caller, so all are called from this one.
def _drive(contexts: Any, tasks: Any, boxes: Any, extremes: Any, queue: Any, team_at: int, thread: int) -> int:
    """Run the team's rounds, and stop after one that met a non-finite value. Returns how many ran.

    Any thread but the first then waits for more, until the team is closed.
    """
    context, task, team, mode = contexts[0], tasks[0], record_at(team_at, TEAM), float_mode()
    set_float_mode(mode | FLUSH_SUBNORMALS)
    done = 0
    while True:
        if team.meet:
            call_function(team.meet, team_at, 0, 0)
        if not team.tables:
            break
        tables, first, depth, rounds = pointer_at(team.tables, queue), team.first, team.depth, team.rounds
        done = largest = 0
        # `failed_in` names a round, so that a thread which is slow to look does not stop one round too soon.
        while done < rounds and done <= team.failed_in:
            for address in range(tables[thread], tables[thread + 1], _SWEEP_BYTES):
                sweep, tile, placed = record_at(address, SWEEP), numba.int64(0), 0
                lowest = first + done * depth + sweep.level
                if sweep.action == MEET:
                    call_function(team.meet, team_at, 0, 0)
                elif sweep.action != COMPUTE and context.exchange:
                    call_function(
                        context.exchange, context.odd_halo if lowest & 1 else context.even_halo, sweep.action, 0
                    )
                while sweep.action == COMPUTE and placed >= 0:
                    if context.prefetches and sweep.levels > 1:
                        _queue_rows(context, task, boxes, queue, sweep, tile + 1, lowest)
                    for rise in range(sweep.levels):
                        placed = _place_box(context, task, boxes, sweep, tile, rise)
                        level = lowest + rise
                        if placed > 0:
                            _compute(context, task, level, pointer_at(context.variants, queue))
                            if level >= 0 and (level == context.last_level or (level + 1) % context.scan_every == 0):
                                largest = max(largest, _scan(task, context.diffusing, extremes))
                            _fill_ghosts(context, task, boxes, level, extremes)
                    tile += 1
                if largest > team.largest_allowed:
                    team.failed_in = done
            done += 1
        if team.meet:
            call_function(team.meet, team_at, 0, 0)
        if not thread:
            break
    set_float_mode(mode)
    return done


def driver_identity(dtype: np.dtype) -> str:
    return f"driver {dtype.name}"


@functools.cache
def load_driver(dtype: np.dtype) -> Any:
    records = [numba.from_dtype(record)[::1] for record in (CONTEXT, TASK)]
    bits = numba.from_dtype(np.dtype(f"i{dtype.itemsize}"))
    signature = numba.int64(*records, numba.int64[:, ::1], bits[:, ::1], numba.int64[::1], numba.int64, numba.int64)
    decorate = functools.partial(
        numba.njit, signature, nogil=True, _nrt=False, no_cfunc_wrapper=True, error_model="numpy"
    )
    return compiled(driver_identity(dtype), _drive, decorate)
