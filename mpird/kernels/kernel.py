"""From a method's stages to one compiled function."""

import functools
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from mpird.expressions.graph import Node, fingerprint, largest_parts, replace, walk
from mpird.kernels.access import Tuning
from mpird.kernels.arithmetic import Arithmetic
from mpird.kernels.cache import compiled
from mpird.kernels.elementary import expand_functions
from mpird.kernels.loops import emit_kernel
from mpird.kernels.sharing import axes_crossed, planes_of, with_products_shared
from mpird.space.numbers import NEXT, START

_VARIES_BY_CELL = ("load", "index", "draw", "shift", "plane", "carried", "keep", "peak", "inner")
# Each kernel is `_entry` with an intrinsic of its own in this name's place.
_body: Any = None


def _entry(task: Any) -> None:
    _body(task)


class Kernel:
    """Whatever is the same in all cells is computed outside, in double precision, and passed in.

    So the code holds no name and no parameter's value, and serves a whole sweep or fit.
    """

    def __init__(self, stages: Sequence[Sequence[Node]], dtype: np.dtype, width: int, tuning: Tuning) -> None:
        self.dtype, self.width, self._tuning = dtype, width, tuning
        outputs = [output for stage in stages for output in stage]
        uniform = largest_parts(outputs, lambda node: node.operation not in _VARIES_BY_CELL)
        self.scalars = [node for node in uniform if node.operation != "constant"]
        slots = {node: Node("scalar", detail=slot) for slot, node in enumerate(self.scalars)}
        self._stages = [replace(stage, slots) for stage in stages]
        self.planes = max(len(planes_of(stage)) for stage in self._stages)
        self.peaks = len({node.detail for node in outputs if node.operation == "peak"})
        self.axes_crossed = [axes_crossed(stage) for stage in stages]
        self.uses_time = not {START, NEXT}.isdisjoint(walk(self.scalars))
        self.identity = repr((dtype.name, width, tuning, [fingerprint(stage) for stage in self._stages]))

    @functools.cached_property
    def address(self) -> int:
        """Compiles or loads on first use."""

        @intrinsic
        def body(_: Any, task: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
                stages = [expand_functions(with_products_shared(stage), self.dtype) for stage in self._stages]
                emit_kernel(Arithmetic(builder, self.dtype, self.width), arguments[0], stages, self._tuning)
                return context.get_dummy_value()

            return numba.void(task), generate

        signature = numba.void(numba.types.CPointer(numba.int64))
        return compiled(self.identity, _entry, functools.partial(numba.cfunc, signature), _body=body).address


@functools.lru_cache(maxsize=64)
def kernel_for(stages: tuple[tuple[Node, ...], ...], dtype: np.dtype, width: int, tuning: Tuning) -> Kernel:
    return Kernel(stages, dtype, width, tuning)
