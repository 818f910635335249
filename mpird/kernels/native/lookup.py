"""A function that is given by a table, for the rare kernel in which each cell has a time of its own."""

from typing import Any

import numpy as np
from llvmlite import ir

from mpird.expressions.curves import Pieces
from mpird.kernels.native.building import INT64, variable

_DOUBLE, _NAME = ir.DoubleType(), "mpird_lookup"
_KNOTS, _ANCHORS, _SLOPES, _STARTS = range(4)


def flat_table(pieces: Pieces) -> np.ndarray:
    """The length of a column, the last knot, and then the columns of knots, anchors, slopes and starts.

    They are padded to a power of two, so that the search for a piece is a plain sequence of halvings.
    """
    length = 2 ** len(pieces.knots).bit_length()
    columns = (pieces.knots, pieces.anchors, pieces.slopes, pieces.starts)
    padded = (np.pad(column, (0, length - len(column)), constant_values=np.inf) for column in columns)
    return np.concatenate([[length, pieces.knots[-1]], *padded], dtype=float)


def embedded_table(module: ir.Module, pieces: Pieces) -> Any:
    """A pointer to the flat table as a constant of the module."""
    name = repr(pieces).replace("(", "_").rstrip(")")
    if name not in module.globals:
        values = flat_table(pieces).tolist()
        table = ir.GlobalVariable(module, kind := ir.ArrayType(_DOUBLE, len(values)), name)
        table.linkage, table.global_constant, table.initializer = "internal", True, kind(values)
    return module.globals[name].bitcast(_DOUBLE.as_pointer())


def lookup_function(module: ir.Module) -> str:
    """The name of a function of a flat table and a time t, which is added to the module if it is not there.

    It finds the piece n that holds t, and gives starts[n] + slopes[n] (t − anchors[n]).
    """
    if _NAME in module.globals:
        return _NAME
    function = ir.Function(module, ir.FunctionType(_DOUBLE, [_DOUBLE.as_pointer(), _DOUBLE]), _NAME)
    function.linkage, builder, (table, time) = "internal", ir.IRBuilder(function.append_basic_block()), function.args
    length, last = builder.fptosi(builder.load(table), INT64), builder.load(builder.gep(table, [INT64(1)]))

    def entry(column: int, index: Any) -> Any:
        place = builder.add(builder.mul(length, INT64(column)), builder.add(index, INT64(2)))
        return builder.load(builder.gep(table, [place]))

    time = builder.select(builder.fcmp_ordered("<", time, last), time, last)
    piece, stride = variable(builder, INT64), variable(builder, INT64)
    builder.store(length, stride)
    halving, found = builder.append_basic_block("halving"), builder.append_basic_block("found")
    builder.branch(halving)
    builder.position_at_end(halving)
    half = builder.lshr(builder.load(stride), INT64(1))
    further = builder.add(builder.load(piece), half)
    is_past = builder.fcmp_ordered("<=", entry(_KNOTS, builder.sub(further, INT64(1))), time)
    builder.store(builder.select(is_past, further, builder.load(piece)), piece)
    builder.store(half, stride)
    builder.cbranch(builder.icmp_signed(">", half, INT64(1)), halving, found)
    builder.position_at_end(found)
    index = builder.load(piece)
    rise = builder.fmul(entry(_SLOPES, index), builder.fsub(time, entry(_ANCHORS, index)))
    builder.ret(builder.fadd(entry(_STARTS, index), rise))
    return _NAME
