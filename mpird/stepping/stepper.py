"""Applying a method's legs to one rank's block: compiling them, and marching through their levels."""

import time
from collections.abc import Callable

import numpy as np

from mpird.expressions.graph import symbol
from mpird.kernels.engine import Engine
from mpird.kernels.kernel import Kernel
from mpird.kernels.library import Library
from mpird.kernels.tiling import Tiling
from mpird.lattice.layout import Fields
from mpird.methods.method import Leg, Method
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.world import Communicator
from mpird.space.cells import Stage
from mpird.space.numbers import Numbers
from mpird.stepping.loader import Loader


class Stepper:
    def __init__(
        self,
        method: Method,
        grid: ProcessGrid,
        communicator: Communicator,
        node_rank: int,
        threads: int,
        tiling: Tiling | None = None,
    ) -> None:
        self._library = Library(method, grid, threads)
        self.block = grid.block(communicator.rank)
        kept = method.kept_fields
        self.engine = Engine(self._library, grid, communicator, method.plan.system.seed, kept, threads, tiling)
        self.layout = self.engine.layout
        self._loader = Loader(self._library, communicator, node_rank)
        self._rasters = method.plan.system.scope.rasters
        self._constants = method.plan.system.scope.constants
        self._lines = {symbol(name): name for name in method.plan.system.scope.line_numbers}
        self._kernels: dict[tuple[Stage, ...], Kernel] = {}
        self._expected: dict[tuple[Stage, ...], float] = {}
        self.is_interpreting = True
        """Whether the last march was interpreted, or there has been none."""

    @property
    def compile_seconds(self) -> float:
        return self._loader.seconds

    def kernel(self, leg: Leg) -> Kernel:
        if leg.stages not in self._kernels:
            self._kernels[leg.stages] = self._library.kernel(leg.stages)
        return self._kernels[leg.stages]

    def expect(self, leg: Leg, levels: float) -> None:
        """Say how many levels of a leg the run is likely to take, so that a long one is tuned from its first step."""
        self._expected[leg.stages] = levels

    def prepare(self, leg: Leg, levels: int = 0) -> bool:
        """Compile or load what some levels of a leg need, and say whether its kernel is tuned. Collective."""
        return self._loader.prepare(self.kernel(leg), max(levels, self._expected.pop(leg.stages, 0)))

    def uses_time(self, leg: Leg) -> bool:
        return self._library.uses_time(self.kernel(leg))

    def with_lines(self, numbers: Numbers) -> Numbers:
        """The numbers, with the present lines of any pools and sums."""
        return numbers | {node: self._constants[name] for node, name in self._lines.items()} if self._lines else numbers

    def march(
        self,
        leg: Leg,
        stages: np.ndarray,
        buffers: tuple[Fields, Fields],
        step: int,
        count: int,
        has_ghosts: bool,
        on_failure: Callable[[int, Fields], None] | None = None,
    ) -> tuple[Fields, Fields]:
        """Take `count` steps from the first buffer, and return the buffers with the result first. Collective.

        `stages` is as for `Engine.begin`, and `step` is the first step's number. `has_ghosts` says that the first
        buffer is as a march of this leg left it. `on_failure` gets the steps done and the fields, the first time that a
        value is not finite. Without it, the march goes on regardless.
        """
        # Set-up may take one step to prime a method. Once that is over, it needs the files no more.
        for raster in self._rasters.values() if step + count > 1 else ():
            raster.release()
        engine, each, kernel = self.engine, stages.shape[1], self.kernel(leg)
        self.is_interpreting = not self.prepare(leg, count * each)
        engine.begin(kernel, not self.is_interpreting, stages, self.with_lines(leg.numbers), buffers, step, count)
        if not has_ghosts:
            engine.fill_ghosts()
        level, levels, began = 0, count * each, time.perf_counter()
        while level < levels:
            depth = min(engine.schedule.depth, levels - level)
            level += depth * engine.run(level, depth, (levels - level) // depth, bool(on_failure))
            if on_failure and engine.has_failed:
                on_failure(-(-level // each), buffers[level % 2])
                on_failure = None
                # A rank with neighbours goes on after a failure, as they wait for its messages.
                if not engine.exchange:
                    break
        if self.is_interpreting:
            kernel.interpreted_seconds += time.perf_counter() - began
        return buffers[::-1] if levels % 2 else buffers

    @property
    def halo_seconds(self) -> float:
        return self.engine.exchange.seconds if self.engine.exchange else 0.0

    def close(self) -> None:
        self.engine.close()
