"""Applying a method's legs to one rank's block: compiling them, and marching through their levels."""

import time
from collections.abc import Callable

import numpy as np

from mpird.kernels.engine import Engine
from mpird.kernels.kernel import Kernel
from mpird.kernels.library import Library
from mpird.kernels.tiling import Tiling
from mpird.lattice.layout import Fields
from mpird.methods.method import Leg, Method
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.nodes import in_turn
from mpird.parallel.world import Communicator
from mpird.space.cells import Stage


def load_kernel(library: Library, leg: Leg, communicator: Communicator, node_rank: int) -> Kernel:
    """One rank compiles, and the others find its work in the cache. Collective."""
    kernel = library.kernel(leg.stages)
    if not communicator.allreduce(library.is_loaded(kernel), op=min):
        in_turn(communicator, node_rank, lambda: library.load(kernel))
    return kernel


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
        self._communicator, self._node_rank = communicator, node_rank
        self._library = Library(method, grid, threads)
        self.block = grid.block(communicator.rank)
        kept = method.kept_fields
        self.engine = Engine(self._library, grid, communicator, method.plan.system.seed, kept, threads, tiling)
        self.layout = self.engine.layout
        self.compile_seconds = 0.0
        self._ready: dict[tuple[Stage, ...], Kernel] = {}

    def prepare(self, leg: Leg) -> Kernel:
        """Compile or load what a leg needs. Collective."""
        if leg.stages not in self._ready:
            began = time.perf_counter()
            self._ready[leg.stages] = load_kernel(self._library, leg, self._communicator, self._node_rank)
            self.compile_seconds += time.perf_counter() - began
        return self._ready[leg.stages]

    def uses_time(self, leg: Leg) -> bool:
        return self._library.uses_time(self.prepare(leg))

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
        engine, each = self.engine, stages.shape[1]
        engine.begin(self.prepare(leg), stages, leg.numbers, buffers, step, count)
        if not has_ghosts:
            engine.fill_ghosts()
        level, levels = 0, count * each
        while level < levels:
            depth = min(engine.schedule.depth, levels - level)
            level += depth * engine.run(level, depth, (levels - level) // depth, bool(on_failure))
            if on_failure and engine.has_failed:
                on_failure(-(-level // each), buffers[level % 2])
                on_failure = None
                # A rank with neighbours goes on after a failure, as they wait for its messages.
                if not engine.exchange:
                    break
        return buffers[::-1] if levels % 2 else buffers

    @property
    def halo_seconds(self) -> float:
        return self.engine.exchange.seconds if self.engine.exchange else 0.0

    def close(self) -> None:
        self.engine.close()
