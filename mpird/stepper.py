"""Applying stages to one rank's block: kernels, tiles, threads and the halo, put together."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mpird.kernels.access import Fit
from mpird.kernels.cache import is_loaded
from mpird.kernels.driver import driver_identity, load_driver
from mpird.kernels.kernel import Kernel, kernel_for
from mpird.kernels.machine import caches, vector_bits
from mpird.kernels.records import CONTEXT, MIRROR, NEIGHBOUR, TASK, WRAP
from mpird.kernels.tiling import Geometry, Phase, Schedule, Tiling, choose_tiling
from mpird.layout import Fields, Layout, allocate, triple
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.halo import Halo
from mpird.parallel.nodes import in_turn
from mpird.parallel.world import Communicator
from mpird.scheme.methods import Leg, Method, Stage

_SCAN_EVERY = 32
_MOST_QUEUED_ROWS = 2048
# A 3D lattice this large repays a kernel compiled for its own strides.
CELLS_WORTH_A_KERNEL = 1 << 21
# A lattice this small is likely to stay in cache, where prefetching only costs.
CELLS_NEAR_AT_HAND = 1 << 18


def _width(dtype: np.dtype) -> int:
    return vector_bits() // (8 * dtype.itemsize)


def _walls(method: Method) -> Kernel | None:
    return kernel_for(tuple(method.faces.values()), method.plan.dtype, 1, Fit()) if method.faces else None


def kernels_for(method: Method, leg: Leg, room: tuple[int, ...]) -> list[Kernel]:
    """The leg's own kernel, and then the walls' if there is one. `room` is the largest block's shape."""
    dtype, lattice = method.plan.dtype, method.plan.lattice
    layout = Layout(room, method.halo, dtype)
    is_tied = lattice.dimension == 3 and lattice.whole.cells >= CELLS_WORTH_A_KERNEL
    fit = Fit(lattice.whole.cells > CELLS_NEAR_AT_HAND, (layout.field_stride, *layout.strides) if is_tied else ())
    return [kernel_for(leg.stages, dtype, _width(dtype), fit), *filter(None, [_walls(method)])]


def load_kernels(kernels: list[Kernel], communicator: Communicator, node_rank: int) -> None:
    """Compile them and the driver, or load them from the cache. Collective."""
    dtype = kernels[0].dtype
    identities = [driver_identity(dtype), *(kernel.identity for kernel in kernels)]
    if not communicator.allreduce(all(map(is_loaded, identities)), op=min):
        in_turn(communicator, node_rank, lambda: (load_driver(dtype), [kernel.address for kernel in kernels]))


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
        self.method, self.grid, self.communicator, self._node_rank = method, grid, communicator, node_rank
        self.block = grid.block(communicator.rank)
        self.dtype, self._room = method.plan.dtype, grid.block(0).shape
        self.layout = Layout(self.block.shape, method.halo, self.dtype, self._room)
        self.static = self.layout.allocate(len(method.statics.graphs), 3)
        self.halo = Halo(communicator, grid, method.halo, method.diffusing_fields, self.dtype)
        self.halo_seconds = 0.0
        self.compile_seconds = 0.0
        self.geometry = Geometry(
            self.layout.size, self.layout.halos, _width(self.dtype), self._faces(list(method.faces))
        )
        cell_bytes = (2 * len(method.slots) + len(method.statics.graphs)) * self.dtype.itemsize
        self.schedule = Schedule(self.geometry, tiling or choose_tiling(self.geometry, cell_bytes, caches()), threads)
        self._walls = _walls(method)
        self._ready: dict[tuple[Stage, ...], Kernel] = {}
        self._infinity = int(np.array(np.inf, self.dtype).view(f"i{self.dtype.itemsize}"))
        self._context = np.zeros(1, CONTEXT)
        self._row_ends = self.geometry.row_ends()
        self._workers = [self._new_worker() for _ in range(self.schedule.threads)]
        self._scratch: list[np.ndarray] = []
        self._pool = ThreadPoolExecutor(len(self._workers) - 1) if len(self._workers) > 1 else None
        self._describe_block()

    def _faces(self, generated: list[tuple[int, int]]) -> tuple[tuple[int, int], ...]:
        lattice = self.grid.lattice

        def face(axis: int, side: int) -> int:
            if self.grid.has_neighbour(self.communicator.rank, axis, side):
                return NEIGHBOUR
            key = (axis + 3 - lattice.dimension, side)
            return WRAP if lattice.periodic[axis] else generated.index(key) if key in generated else MIRROR

        return triple([(face(axis, 0), face(axis, 1)) for axis in range(lattice.dimension)], (MIRROR, MIRROR))

    def _new_worker(self) -> tuple[np.ndarray, ...]:
        """A thread's own arguments to the driver, each apart from the others' cache lines."""
        task = np.zeros(2, TASK)[:1]
        task["seed"], task["field_stride"] = self.method.plan.system.seed, self.layout.field_stride
        task["stride"], task["size"] = self.layout.strides, self.layout.size
        task["start"], task["count"] = triple(self.block.start, 0), triple(self.grid.lattice.shape, 1)
        fields = len(self.method.slots)
        extremes = np.zeros((fields + 16, 2), f"i{self.dtype.itemsize}")[:fields]
        queue = np.zeros(_MOST_QUEUED_ROWS, np.int64)
        task["queue"] = queue.ctypes.data
        task["row_ends"], task["row_end_count"] = self._row_ends.ctypes.data, len(self._row_ends)
        return self._context, task, np.zeros((27, 6), np.int64), extremes, queue

    def _describe_block(self) -> None:
        context, geometry = self._context, self.geometry
        context["static"], context["item_size"] = self.static.address, self.dtype.itemsize
        context["halo"], context["reach"], context["unit"] = geometry.halo, geometry.reach, geometry.unit
        context["low_faces"], context["high_faces"] = zip(*geometry.faces, strict=True)
        context["diffusing"], context["stages"] = self.method.diffusing_fields, 1

    def prepare(self, leg: Leg) -> Kernel:
        """Compile or load what a leg needs. Collective."""
        if leg.stages in self._ready:
            return self._ready[leg.stages]
        kernel, *_ = kernels = kernels_for(self.method, leg, self._room)
        began = time.perf_counter()
        load_kernels(kernels, self.communicator, self._node_rank)
        self._drive = load_driver(self.dtype)
        if kernel.planes:
            self._allocate_scratch(kernel.planes)
        self._ready[leg.stages] = kernel
        self.compile_seconds += time.perf_counter() - began
        return kernel

    def _allocate_scratch(self, planes: int) -> None:
        layout = self.layout
        stride = layout.strides[0] + layout.guard
        if not self._scratch or len(self._scratch[0]) < planes * stride + layout.guard:
            self._scratch = [allocate(planes * stride + layout.guard, self.dtype) for _ in self._workers]
            for (_, task, *_), scratch in zip(self._workers, self._scratch, strict=True):
                task["scratch"], task["scratch_stride"] = scratch[layout.guard :].ctypes.data, stride

    def share_static(self) -> None:
        """Fill the static fields' ghosts, once their cells are set. Collective."""
        count, halo = len(self.static.cells), self.layout.halo
        if not (count and halo):
            return
        for axis, size in enumerate(self.block.shape):
            cells = np.arange(size) + halo
            origins = np.pad(cells, halo, "wrap" if self.grid.lattice.periodic[axis] else "symmetric")
            view = np.moveaxis(self.static.padded, axis + 1, 0)
            for ghost in (*range(halo), *range(size + halo, size + 2 * halo)):
                view[ghost] = view[origins[ghost]]
        exchange = Halo(self.communicator, self.grid, halo, count, self.dtype)
        exchange.start(self.static.padded)
        exchange.finish(self.static.padded)
        exchange.close()

    def extremes(self) -> np.ndarray:
        """Each field's highest value and minus its lowest, neither below zero, as seen during the last march."""
        return np.max([worker[3] for worker in self._workers], axis=0).view(self.dtype)

    def march(
        self,
        leg: Leg,
        buffers: tuple[Fields, Fields],
        times: np.ndarray,
        step: int,
        count: int,
        on_failure: Callable[[int, Fields], None],
        only_stage: int | None = None,
        has_ghosts: bool = False,
    ) -> tuple[Fields, Fields]:
        """Take `count` steps from the first buffer, and return the buffers with the result first. Collective.

        `times` holds the times of the steps and two more, where kernels use them, and `step` is the first's
        number. `on_failure` gets the steps done and the fields, the first time that a value is not finite.
        `has_ghosts` says that the first buffer is as a march of this leg left it.
        """
        kernel, context = self.prepare(leg), self._context
        stages = len(leg.stages) if only_stage is None else 1
        levels, depth = count * stages, self.schedule.depth
        scan_every = -(-_SCAN_EVERY // depth) * depth
        tables = [kernel.table(leg.values, times)]
        context["kernel"], context["scalars"] = kernel.address, tables[0].ctypes.data
        context["row"] = tables[0].strides[0] * kernel.uses_time
        if self._walls:
            tables.append(self._walls.table(leg.values, times))
            context["walls"], context["wall_scalars"] = self._walls.address, tables[1].ctypes.data
            context["wall_row"] = tables[1].strides[0] * self._walls.uses_time
        context["even"], context["odd"] = buffers[0].address, buffers[1].address
        context["step"], context["stages"], context["variant"] = step, stages, only_stage or 0
        context["last_level"], context["scan_every"] = levels - 1, scan_every
        for worker in self._workers:
            worker[3][:] = 0
        if not has_ghosts:
            self._run([[self.schedule.ghosts_only]], 0)
        level, failed = 0, False
        while level < levels and not (failed and not self.halo):
            level += self._rounds(buffers, level, min(depth, levels - level), levels - level)
            if not failed and (level == levels or level % scan_every == 0):
                failed = any(worker[3].max() >= self._infinity for worker in self._workers)
                if failed:
                    on_failure(-(-level // stages), buffers[level % 2])
        return buffers[::-1] if levels % 2 else buffers

    def uses_time(self, leg: Leg) -> bool:
        return self.prepare(leg).uses_time or bool(self._walls and self._walls.uses_time)

    def _rounds(self, buffers: tuple[Fields, Fields], first: int, depth: int, left: int) -> int:
        """Run a round, or as many as can be done without leaving compiled code. Returns the levels done."""
        if not self.halo and not self._pool:
            table = self.schedule.in_one_table(depth)
            return depth * self._drive(*self._workers[0], table, first, depth, left // depth, self._infinity)
        for number, level in enumerate(self.schedule.round(depth), first):
            padded = buffers[number % 2].padded
            began = time.perf_counter()
            self.halo.start(padded)
            started = time.perf_counter()
            self._run(level.meanwhile, first)
            waiting = time.perf_counter()
            self.halo.finish(padded)
            self.halo_seconds += started - began + time.perf_counter() - waiting
            self._run(level.afterwards, first)
        return depth

    def _run(self, phases: list[Phase], first: int) -> None:
        for own, *others in phases:
            futures = [
                self._pool.submit(self._drive, *worker, table, first, 0, 1, self._infinity)
                for worker, table in zip(self._workers[1:], others, strict=False)
                if self._pool
            ]
            self._drive(*self._workers[0], own, first, 0, 1, self._infinity)
            for future in futures:
                future.result()

    def close(self) -> None:
        self.halo.close()
        if self._pool:
            self._pool.shutdown()
