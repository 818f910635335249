"""A method's stages as one function that the driver can call, either interpreted or tuned."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpird.expressions.graph import Node, fingerprint, largest_parts, replace, walk, without_models
from mpird.kernels.elementary import EXPANDED, expand_functions
from mpird.kernels.interpreted.interpreter import ENTRY
from mpird.kernels.interpreted.program import Program
from mpird.kernels.native.arithmetic import Arithmetic
from mpird.kernels.native.cache import compiled
from mpird.kernels.native.compiling import with_numba
from mpird.kernels.sharing import axes_crossed, planes_of, with_products_shared
from mpird.kernels.specialising import for_lone_vectors, general_form
from mpird.kernels.tuned.access import Tuning
from mpird.kernels.tuned.loops import emit_kernel
from mpird.space.numbers import NEXT, START

_VARIES_BY_CELL = ("load", "index", "draw", "shift", "plane", "carried", "keep", "peak", "inner")
# About how many operations `exp` and its kin become.
_OPERATIONS_IN_A_FUNCTION = 35


class Kernel:
    """Whatever is the same in all cells is computed outside, in double precision, and passed in.

    So the code holds no name and no parameter's value, and serves a whole sweep or fit.
    """

    def __init__(self, stages: Sequence[Sequence[Node]], dtype: np.dtype, width: int, tuning: Tuning) -> None:
        self.dtype, self.width, self.tuning = dtype, width, tuning
        stages = _for_all(stages, without_models)
        outputs = [output for stage in stages for output in stage]
        uniform = largest_parts(outputs, lambda node: node.operation not in _VARIES_BY_CELL)
        self.scalars = [node for node in uniform if node.operation != "constant"]
        slots = {node: Node("scalar", detail=slot) for slot, node in enumerate(self.scalars)}
        self._stages = _for_all(stages, lambda graphs: replace(graphs, slots))
        self.planes = max(len(planes_of(stage)) for stage in self._stages)
        self.peaks = len({node.detail for node in outputs if node.operation == "peak"})
        self.axes_crossed = [axes_crossed(stage) for stage in stages]
        self.uses_time = not {START, NEXT}.isdisjoint(walk(self.scalars))
        self.identity = repr((dtype.name, width, tuning, [fingerprint(stage) for stage in self._stages]))
        self.operations = [_operations_in(stage) for stage in self._stages]
        """About how many each stage takes for one vector."""
        self.interpreted_seconds = 0.0
        """The time that this process has spent on interpreting it, in all its runs."""

    def _as_arithmetic(self) -> list[list[Node]]:
        """The stages with every rounding decided. Both ways of running them start from these graphs."""
        shared = [with_products_shared(stage) for stage in self._stages]
        return _for_all(shared, lambda graphs: expand_functions(graphs, self.dtype))

    @functools.cached_property
    def programs(self) -> list[Program]:
        """The stages for the interpreter. It takes the general form everywhere, which is right in plain cells too."""
        stages = _for_all(self._as_arithmetic(), lambda graphs: for_lone_vectors(general_form(graphs), False))
        return [Program(stage, self.tuning.first_still) for stage in stages]

    @functools.cached_property
    def entries(self) -> np.ndarray:
        """The table by which the interpreter finds each stage's program."""
        return np.array([(program.instructions.ctypes.data, self.tuning.skips) for program in self.programs], ENTRY)

    def tuned_address(self) -> int:
        """The address of the tuned kernel, which the first call compiles or loads from the cache."""

        def emit(builder: Any, task: Any) -> None:
            emit_kernel(Arithmetic(builder, self.dtype, self.width), task, self._as_arithmetic(), self.tuning)

        return compiled(self.identity, lambda: with_numba(emit))


def _for_all(stages: Sequence[Sequence[Node]], rewritten: Any) -> list[list[Node]]:
    """Rewrite all stages in one pass, as they have most of their nodes in common."""
    graphs = iter(rewritten([output for stage in stages for output in stage]))
    return [[next(graphs) for _ in stage] for stage in stages]


def _operations_in(stage: Sequence[Node]) -> int:
    return sum(_OPERATIONS_IN_A_FUNCTION if node.operation in EXPANDED else 1 for node in walk(stage))


@functools.lru_cache(maxsize=64)
def kernel_for(stages: tuple[tuple[Node, ...], ...], dtype: np.dtype, width: int, tuning: Tuning) -> Kernel:
    return Kernel(stages, dtype, width, tuning)
