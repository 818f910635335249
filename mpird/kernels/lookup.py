"""A function that is given by a table, for the rare kernel in which each cell has a time of its own."""

from typing import Any

import numpy as np
from llvmlite import ir

from mpird.expressions.curves import Pieces

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)


def lookup_function(module: ir.Module, pieces: Pieces) -> str:
    """The name of a function from double to double in the module, which is added if it is not there."""
    name = repr(pieces).replace("(", "_").rstrip(")")
    if name in module.globals:
        return name
    function = ir.Function(module, ir.FunctionType(_DOUBLE, [_DOUBLE]), name)
    function.linkage, builder, (time,) = "internal", ir.IRBuilder(function.append_basic_block()), function.args
    # Padded to a power of two, so that the search is a fixed sequence of halvings.
    halvings = len(pieces.knots).bit_length()
    knots = np.pad(pieces.knots, (0, 2**halvings - len(pieces.knots)), constant_values=np.inf)

    def entry(label: str, values: np.ndarray, index: Any) -> Any:
        if f"{name}_{label}" not in module.globals:
            kind = ir.ArrayType(_DOUBLE, len(values))
            table = ir.GlobalVariable(module, kind, f"{name}_{label}")
            table.linkage, table.global_constant, table.initializer = "internal", True, kind(values.tolist())
        return builder.load(builder.gep(module.globals[f"{name}_{label}"], [_INDEX(0), index]))

    last = _DOUBLE(float(pieces.knots[-1]))
    time, piece = builder.select(builder.fcmp_ordered("<", time, last), time, last), _INDEX(0)
    for power in reversed(range(halvings)):
        is_past = builder.fcmp_ordered("<=", entry("knots", knots, builder.add(piece, _INDEX(2**power - 1))), time)
        piece = builder.select(is_past, builder.add(piece, _INDEX(2**power)), piece)
    since = builder.fsub(time, entry("anchors", pieces.anchors, piece))
    rise = builder.fmul(entry("slopes", pieces.slopes, piece), since)
    builder.ret(builder.fadd(entry("starts", pieces.starts, piece), rise))
    return name
