"""A stage as loops over a box of cells, in explicit vectors.

A partly filled last vector runs the same instructions as the others, and only its store is masked.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from mpird.expressions.graph import Node, walk
from mpird.kernels.native.arithmetic import Arithmetic
from mpird.kernels.native.building import INT64
from mpird.kernels.records import read_task
from mpird.kernels.sharing import bundle_shape
from mpird.kernels.specialising import for_lone_vectors, general_form, plain_form
from mpird.kernels.tuned.access import Access, Tuning
from mpird.kernels.tuned.sliding import Bundle, Slider, emit_values
from mpird.kernels.tuned.spans import Marks, spans
from mpird.space.cells import HERE, fields_in, moved

# Tensors and limiters need the registers that more rows would share.
_MOST_NODES_BESIDE_GAPS = 150


def emit_kernel(arithmetic: Arithmetic, task: Any, stages: Sequence[Sequence[Node]], tuning: Tuning) -> None:
    """The body of a kernel. `task` points at a `TASK` record."""
    builder = arithmetic.builder
    arithmetic.align_stack()
    chosen = read_task(builder, task)["variant"]
    for variant, outputs in enumerate(stages):
        with builder.if_then(builder.icmp_signed("==", chosen, INT64(variant))):
            access = Access(arithmetic, task, tuning, outputs)
            if tuning.skips:
                _box_with_gaps(access, plain_form(outputs), for_lone_vectors(general_form(outputs)))
            else:
                _box(access, general_form(outputs))


def _bundle(outputs: Sequence[Node], planes: int, rows: int) -> Bundle:
    return {(dz, dy): moved(outputs, (dz, dy, 0)) for dz in range(planes) for dy in range(rows)}


def _box(access: Access, outputs: Sequence[Node]) -> None:
    """Whole bundles first, and then the rows that they leave, one by one."""
    builder, low, high = access.builder, access.task["low"], access.task["high"]
    planes, rows = bundle_shape(outputs)
    bundle = _bundle(outputs, planes, rows)
    even = builder.sub(high[1], builder.urem(builder.sub(high[1], low[1]), INT64(rows)))
    with access.loop(low[0], high[0], step=planes) as first:
        access.z, fits = first, builder.icmp_signed("<=", access.plus(first, planes), high[0])
        spare = builder.select(fits, even, low[1])
        if access.planes:
            _fill_planes(access)
        with access.loop(low[1], spare, step=rows) as access.y:
            _rows(access, bundle)
        if len(bundle) > 1:
            stop = builder.select(fits, access.plus(first, planes), high[0])
            with access.loop(first, stop) as access.z, access.loop(spare, high[1]) as access.y:
                _rows(access, {(0, 0): outputs})


def _box_with_gaps(access: Access, plain: Sequence[Node], general: Sequence[Node]) -> None:
    """In each bundle, the spans that are plain in all its rows go first. Each row then does what it has left."""
    builder, low, high = access.builder, access.task["low"], access.task["high"]
    (planes, rows), marks = bundle_shape(plain, _MOST_NODES_BESIDE_GAPS), Marks(access)

    def slide(bits: Any, word: Any, bundle: Bundle, prefetch: Callable[[Any], None] | None = None) -> None:
        with spans(access, bits, word) as (first, stop):
            slider = Slider(access, bundle, first)
            with access.loop(first, stop, step=access.width) as x:
                if prefetch:
                    prefetch(x)
                slider.advance(x)

    with access.loop(low[0], high[0], step=planes) as z:
        access.z, z_stop = z, marks.least(access.plus(z, planes), high[0])
        if access.planes:
            _fill_planes(access)
        with access.loop(low[1], high[1], step=rows) as y:
            access.y, y_stop = y, marks.least(access.plus(y, rows), high[1])
            prefetch = _prefetcher(access, plain) if access.tuning.prefetches else None
            count = builder.mul(builder.sub(z_stop, z), builder.sub(y_stop, y))
            is_whole = builder.sext(builder.icmp_signed("==", count, INT64(planes * rows)), INT64)
            with marks.words() as (word, window):
                access.z, access.y, shared = z, y, builder.and_(window, is_whole)
                for dz, dy in itertools.product(range(planes), range(rows)):
                    shared = builder.and_(shared, marks.bits(word, dz, dy)[0])
                slide(shared, word, _bundle(plain, planes, rows), prefetch)
                with access.loop(z, z_stop) as access.z, access.loop(y, y_stop) as access.y:
                    are_plain, are_live = (builder.and_(bits, window) for bits in marks.bits(word))
                    if planes * rows > 1:
                        slide(builder.xor(are_plain, shared), word, {(0, 0): plain})
                    with spans(access, builder.xor(are_live, are_plain), word) as (first, stop):
                        slider = Slider(access, {(0, 0): general}, first)
                        with access.loop(first, stop, step=access.width) as x:
                            slider.advance(x, access.within_box(x))
                    with builder.if_then(marks.reaches_an_end(word)):
                        _copy_row_ends(access, {(0, 0): plain})


def _fill_planes(access: Access) -> None:
    low, high = access.task["low"], access.task["high"]
    with access.loop(low[1], high[1], access.plane_reach) as access.y:
        for number, plane in enumerate(access.planes):
            with access.loop(low[2], high[2], access.lead * access.width, access.width) as x:
                (value,) = emit_values(access, [plane], x, {})
                access.builder.store(value, access.vector("scratch", number, HERE, x), align=access.alignment)


def _rows(access: Access, bundle: Bundle) -> None:
    """The whole vectors in a loop of one basic block, and then what is left of the rows."""
    builder, width = access.builder, access.width
    first, stop = access.task["low"][2], access.task["high"][2]
    slider = Slider(access, bundle, first)
    prefetch = _prefetcher(access, bundle[0, 0]) if access.tuning.prefetches else None
    left = builder.urem(builder.sub(stop, first), INT64(width))
    last = builder.sub(stop, left)
    with access.loop(first, last, step=width) as x:
        if prefetch:
            prefetch(x)
        slider.advance(x)
    if access.tuning.computes_ghosts:
        return
    with builder.if_then(builder.icmp_signed(">", left, INT64(0))):
        # The cells beyond are ghosts, which another box may have filled already.
        slider.advance(last, access.within_box(last))
    _copy_row_ends(access, bundle)


def _prefetcher(access: Access, outputs: Sequence[Node]) -> Callable[[Any], None]:
    """Take a row from the task's queue, and return what fetches it along with the rows being computed."""
    builder, task = access.builder, access.task
    fields = fields_in(outputs) if access.tuning.first_still is None else access.tuning.first_still
    statics = {node.detail[1] for node in walk(outputs) if node.operation == "load" and node.detail[0] == "static"}
    queue = builder.inttoptr(task["queue"], INT64.as_pointer())
    waiting = builder.load(queue)
    has_row = builder.icmp_signed(">", waiting, INT64(0))
    builder.store(builder.sub(waiting, builder.zext(has_row, INT64)), queue)
    queued = builder.inttoptr(builder.load(builder.gep(queue, [waiting])), access.arithmetic.real.as_pointer())
    # Asking for a row that is being read anyway is cheaper than a branch.
    own = access.cell("source", 0, HERE, INT64(0))
    row = builder.select(has_row, builder.gep(queued, [builder.neg(task["low"][2])]), own)
    # The row lies in the first field of one of the two buffers, and the static fields have theirs as far in.
    places = [builder.sub(builder.ptrtoint(row, INT64), task[name]) for name in ("source", "target")]
    place = builder.select(builder.icmp_unsigned("<", *places), *places)
    static_row = builder.inttoptr(builder.add(task["static"], place), row.type)

    def prefetch(x: Any) -> None:
        for first, field in (*((row, n) for n in range(fields)), *((static_row, n) for n in sorted(statics))):
            start = builder.mul(task["field_stride"], INT64(field))
            access.arithmetic.prefetch(builder.gep(first, [builder.add(start, x)]))

    return prefetch


def _copy_row_ends(access: Access, bundle: Bundle) -> None:
    """Fill the ghosts along x that are copies of this box's cells, while those are in the first cache."""
    builder, task = access.builder, access.task
    pairs = builder.inttoptr(task["row_ends"], INT64.as_pointer())
    with access.loop(INT64(0), builder.mul(task["row_end_count"], INT64(2)), step=2) as at:
        ghost, origin = (builder.load(builder.gep(pairs, [access.plus(at, n)])) for n in range(2))
        is_own = builder.icmp_signed(">=", origin, task["low"][2]), builder.icmp_signed("<", origin, task["high"][2])
        with builder.if_then(builder.and_(*is_own)):
            for place, row in bundle.items():
                for field in range(fields_in(row))[: access.tuning.first_still]:
                    value = builder.load(access.cell("target", field, (*place, 0), origin))
                    builder.store(value, access.cell("target", field, (*place, 0), ghost))
