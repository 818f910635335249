"""Applying a method's legs to one rank's block: the kernels' engine and the halo, put together."""

import time
from collections.abc import Callable

import numpy as np

from mpird.kernels.engine import Engine
from mpird.kernels.kernel import Kernel
from mpird.kernels.library import Library
from mpird.kernels.tiling import Tiling
from mpird.lattice.ghosts import cell_behind
from mpird.lattice.layout import Fields
from mpird.methods.method import Leg, Method
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.halo import Halo
from mpird.parallel.nodes import in_turn
from mpird.parallel.world import Communicator
from mpird.space.cells import Stage


def library_for(method: Method, grid: ProcessGrid) -> Library:
    return Library(method.space, grid.lattice, method.plan.dtype, grid.block(0).shape)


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
        self._grid, self._communicator, self._node_rank = grid, communicator, node_rank
        self._library, rank = library_for(method, grid), communicator.rank
        self.block = grid.block(rank)
        sides = [(axis, side) for axis in range(grid.lattice.dimension) for side in (0, 1)]
        neighbours = {face: grid.has_neighbour(rank, *face) for face in sides}
        kept = method.kept_parts * len(method.plan.system.names)
        self.engine = Engine(self._library, self.block, neighbours, method.plan.system.seed, kept, threads, tiling)
        self.layout, self.static = self.engine.layout, self.engine.static
        self._halo = Halo(communicator, grid, method.space.halo, method.space.moving_fields, self.layout.dtype)
        self.halo_seconds = 0.0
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

    def share_static(self) -> None:
        """Fill the static fields' ghosts, once their cells are set. Collective."""
        count, halo = len(self.static.cells), self.layout.halo
        if not (count and halo):
            return
        for axis, (size, wraps) in enumerate(zip(self.block.shape, self._grid.lattice.periodic, strict=True)):
            view = np.moveaxis(self.static.padded, axis + 1, 0)
            for ghost in (*range(-halo, 0), *range(size, size + halo)):
                view[halo + ghost] = view[halo + cell_behind(ghost, size, wraps)]
        exchange = Halo(self._communicator, self._grid, halo, count, self.layout.dtype)
        exchange.start(self.static.padded)
        exchange.finish(self.static.padded)
        exchange.close()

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
        level, levels, failed = 0, count * each, False
        # A rank with neighbours goes on after a failure, as they wait for its messages.
        while level < levels and not (failed and not self._halo):
            level += self._rounds(buffers, level, min(engine.schedule.depth, levels - level), levels - level)
            if on_failure and not failed and (level == levels or level % engine.scan_every == 0) and engine.has_failed:
                failed = True
                on_failure(-(-level // each), buffers[level % 2])
        return buffers[::-1] if levels % 2 else buffers

    def _rounds(self, buffers: tuple[Fields, Fields], first: int, depth: int, left: int) -> int:
        """Run a round, or as many as can be done without leaving compiled code. Returns the levels done."""
        engine = self.engine
        if not self._halo and engine.schedule.threads == 1:
            return depth * engine.run_alone(first, depth, left // depth)
        for number, level in enumerate(engine.schedule.round(depth), first):
            padded = buffers[number % 2].padded
            began = time.perf_counter()
            self._halo.start(padded)
            started = time.perf_counter()
            engine.run(level.meanwhile, first)
            waiting = time.perf_counter()
            self._halo.finish(padded)
            self.halo_seconds += started - began + time.perf_counter() - waiting
            engine.run(level.afterwards, first)
        return depth

    def close(self) -> None:
        self._halo.close()
        self.engine.close()
