"""Running kernels on one block. The records that compiled code reads are filled here, and nowhere else."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpird.kernels.activity import Activity
from mpird.kernels.driver import load_driver
from mpird.kernels.exchange import Exchange, load_exchange
from mpird.kernels.interpreted.interpreter import BATCH, PLACE
from mpird.kernels.kernel import Kernel
from mpird.kernels.library import Library
from mpird.kernels.machine import caches
from mpird.kernels.records import BOX, CONTEXT, MIRROR, NEIGHBOUR, TASK, WORKER, WRAP
from mpird.kernels.scalars import Scalars
from mpird.kernels.team import Team
from mpird.kernels.tiling import Geometry, Schedule, Tiling, choose_tiling
from mpird.kernels.wave import Wave, choose_pieces
from mpird.lattice.layout import Fields, Layout, allocate, triple
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.world import Communicator
from mpird.space.numbers import Numbers

_SCAN_EVERY = 32
_MOST_QUEUED_ROWS = 2048
_ANY_BITS = (1 << 63) - 1


class _Worker(NamedTuple):
    """A thread's own memory. `address` is that of its `WORKER`, which holds only the addresses of the `others`."""

    address: int
    task: np.ndarray
    extremes: np.ndarray
    others: tuple[np.ndarray, ...]


class Engine:
    """Call `begin`, and then `run` the levels. Making it, running it and closing it are collective."""

    def __init__(
        self,
        library: Library,
        grid: ProcessGrid,
        communicator: Communicator,
        seed: int,
        kept_fields: int,
        threads: int,
        tiling: Tiling | None = None,
    ) -> None:
        space, dtype, block = library.space, library.dtype, grid.block(communicator.rank)
        self._library, self._block, self._seed = library, block, seed
        self.layout = Layout(block.shape, space.halo, dtype, library.room)
        space.statics.is_closed = True
        self.static = self.layout.allocate(len(space.statics.fields), 3)
        self.kept = self.layout.allocate(kept_fields, 4)
        geometry = Geometry(self.layout.size, self.layout.halos, library.width, self._faces(grid, communicator.rank))
        loaded = sum(not field.is_for_walls for field in space.statics.fields)
        copied = space.moving_fields if library.tuning.first_still is not None else len(space.slots)
        cell_bytes = (len(space.slots) + copied + loaded + kept_fields) * dtype.itemsize
        if not tiling:
            tiling = choose_tiling(geometry, cell_bytes, caches())
            if grid.runs_as_wave(space.halo):
                plane_bytes, fewest = math.prod(library.room[1:]) * cell_bytes, communicator.allreduce(threads, op=min)
                tiling = replace(tiling, pieces=choose_pieces(plane_bytes, space.halo, fewest))
        pieces = tiling.pieces
        self.schedule = Wave(geometry, tiling, pieces, threads) if pieces else Schedule(geometry, tiling, threads)
        self.scan_every = -(-_SCAN_EVERY // self.schedule.depth) * self.schedule.depth
        """Values are checked after this many levels, and after the last."""
        self._infinity = int(np.array(np.inf, dtype).view(f"i{dtype.itemsize}"))
        self._context = self._new_context(geometry)
        self._row_ends = geometry.row_ends()
        self._team = Team(self.schedule.threads)
        self._workers = [self._new_worker(number) for number in range(self.schedule.threads)]
        self._drive: Any = None
        self.exchange: Exchange | None = None
        if library.exchanges:
            self.exchange = Exchange(communicator, grid, self.layout, space.moving_fields, self.schedule.windows)
        # The records hold only the addresses of these, which must stay alive.
        self._scratch: list[np.ndarray] = []
        self._scalars: dict[Kernel, Scalars] = {}
        self._registers: list[np.ndarray] = []
        self._running: tuple[Kernel, bool] | None = None
        self._peaks: list[np.ndarray] = []
        self._peak_count = 0
        self._rounds: dict[int, tuple[int, np.ndarray, np.ndarray]] = {}

    def _faces(self, grid: ProcessGrid, rank: int) -> tuple[tuple[int, int], ...]:
        """What lies behind each side of the block: a neighbour, a wrap, a mirror, or a wall with a formula."""
        lattice, generated = self._library.lattice, list(self._library.space.ghosts)

        def face(axis: int, side: int) -> int:
            if grid.has_neighbour(rank, axis, side):
                return NEIGHBOUR
            key = (axis + 3 - lattice.dimension, side)
            return WRAP if lattice.periodic[axis] else generated.index(key) if key in generated else MIRROR

        return triple([(face(axis, 0), face(axis, 1)) for axis in range(lattice.dimension)], (MIRROR, MIRROR))

    def _new_context(self, geometry: Geometry) -> np.ndarray:
        context, library = np.zeros(1, CONTEXT), self._library
        context["static"], context["item_size"] = self.static.address, library.dtype.itemsize
        context["halo"], context["reach"], context["unit"] = geometry.halo, geometry.reach, geometry.unit
        context["low_faces"], context["high_faces"] = zip(*geometry.faces, strict=True)
        context["diffusing"], context["scan_every"] = library.space.moving_fields, self.scan_every
        context["fields"], context["live_high"] = len(library.space.slots), geometry.extent
        context["prefetches"] = library.tuning.prefetches
        return context

    def _new_worker(self, number: int) -> _Worker:
        """Its arrays are padded, to keep them apart from other threads' cache lines."""
        task = np.zeros(2, TASK)[:1]
        task["seed"], task["field_stride"] = self._seed, self.layout.field_stride
        task["kept"] = self.kept.address
        task["stride"], task["size"] = self.layout.strides, self.layout.size
        task["start"], task["count"] = triple(self._block.start, 0), triple(self._library.lattice.shape, 1)
        fields = len(self._library.space.slots)
        extremes = np.zeros((fields + 16, 2), f"i{self.layout.dtype.itemsize}")[:fields]
        queue = np.zeros(_MOST_QUEUED_ROWS, np.int64)
        boxes, places, record = np.zeros(27, BOX), np.zeros(BATCH, PLACE), np.zeros(1, WORKER)
        task["queue"], task["places"] = queue.ctypes.data, places.ctypes.data
        task["row_ends"] = self._row_ends.ctypes.data
        for name, array in {"context": self._context, "task": task, "boxes": boxes, "extremes": extremes}.items():
            record[name] = array.ctypes.data
        record["team"], record["number"], record["queue_length"] = self._team.address, number, len(queue)
        return _Worker(record.ctypes.data, task, extremes, (record, boxes, places, queue))

    def skip_gaps(self, activity: Activity) -> None:
        """Needed before the first step, if the kernels are tuned to skip."""
        self._activity = activity
        self._context["live_low"], self._context["live_high"] = activity.low, activity.high
        for worker in self._workers:
            worker.task["activity"], worker.task["words"] = activity.table.ctypes.data, activity.table.shape[2]
        self.schedule.keep_to(activity.low, activity.high)

    @contextlib.contextmanager
    def keeping(self, fields: Fields) -> Iterator[None]:
        """Meanwhile, stages find their kept fields in these, and the usual ones stay as they are."""
        for worker in self._workers:
            worker.task["kept"] = fields.address
        try:
            yield
        finally:
            for worker in self._workers:
                worker.task["kept"] = self.kept.address

    def _allocate_scratch(self, planes: int) -> None:
        layout = self.layout
        stride = layout.strides[0] + layout.guard
        if not self._scratch or len(self._scratch[0]) < planes * stride + layout.guard:
            self._scratch = [allocate(planes * stride + layout.guard, layout.dtype) for _ in self._workers]
            for worker, scratch in zip(self._workers, self._scratch, strict=True):
                worker.task["scratch"], worker.task["scratch_stride"] = scratch[layout.guard :].ctypes.data, stride

    def _allocate_registers(self, kernels: Sequence[Kernel]) -> None:
        size = max(program.registers for kernel in kernels for program in kernel.programs) * BATCH * self._library.width
        if not self._registers or len(self._registers[0]) < size:
            self._registers = [allocate(size, self.layout.dtype) for _ in self._workers]
            for worker, registers in zip(self._workers, self._registers, strict=True):
                worker.task["registers"] = registers.ctypes.data

    def _use(self, kernel: Kernel, is_tuned: bool) -> None:
        """Point the driver at a kernel and its walls, and give it the memory that its kind needs."""
        context, library = self._context[0], self._library
        context["kernel"], context["programs"] = library.function(kernel, is_tuned)
        if library.walls:
            context["walls"], context["wall_programs"] = library.function(library.walls, is_tuned)
        if not is_tuned:
            self._allocate_registers(library.with_walls(kernel))
        elif kernel.planes:
            self._allocate_scratch(kernel.planes)
        for worker in self._workers:
            # The interpreter leaves all ghosts to the driver.
            worker.task["row_end_count"] = len(self._row_ends) * is_tuned
        self._running = kernel, is_tuned

    def begin(
        self,
        kernel: Kernel,
        is_tuned: bool,
        stages: np.ndarray,
        numbers: Numbers,
        buffers: Sequence[Fields],
        first: int,
        steps: int,
    ) -> None:
        """Get ready for some steps from the first buffer. `first` is the first one's number.

        `stages` says which of the kernel's stages make a step: in a row for each step, or one row for all. A number
        that changes is an array with an entry for each step, and one more for the walls after the last.
        """
        context, walls = self._context[0], self._library.walls
        if self._drive is None:
            self._start_threads()
        if self.exchange:
            crossed = kernel.axes_crossed[stages.item()] if stages.size == 1 else max(kernel.axes_crossed)
            context["exchange"] = load_exchange() if crossed else 0
            context["even_halos"], context["odd_halos"] = (self.exchange.halos_of(one, crossed) for one in buffers)
        if self._running != (kernel, is_tuned):
            self._use(kernel, is_tuned)
        variants = self._variants = np.ascontiguousarray(stages, np.int64)
        context["variants"], context["variant_row"] = variants.ctypes.data, stages.shape[1] * (len(stages) > 1)
        context["scalars"], context["row"] = self._rows(kernel, numbers)
        if walls:
            context["wall_scalars"], context["wall_row"] = self._rows(walls, numbers)
        context["even"], context["odd"] = buffers[0].address, buffers[1].address
        context["still_even"], context["still_odd"] = buffers[0].still_address, buffers[1].still_address
        context["step"], context["stages"], context["last_level"] = first, stages.shape[1], steps * stages.shape[1] - 1
        for worker in self._workers:
            worker.extremes.fill(0)
        if kernel.peaks:
            self._reset_peaks(kernel.peaks)

    def _start_threads(self) -> None:
        self._drive = load_driver(self.layout.dtype)
        if helpers := self._workers[1:]:
            # A helper keeps its own memory alive, as it may still be waiting when the engine is forgotten.
            drive = self._drive
            self._team.start([functools.partial(lambda own: drive(own.address), worker) for worker in helpers])

    def _rows(self, kernel: Kernel, numbers: Numbers) -> tuple[int, int]:
        """The address of a kernel's scalars, and the bytes from one step's row to the next."""
        if kernel not in self._scalars:
            self._scalars[kernel] = Scalars(kernel)
        rows = self._scalars[kernel].rows(numbers)
        return rows.ctypes.data, rows.strides[0] * (len(rows) > 1)

    def _reset_peaks(self, count: int) -> None:
        width = self._library.width
        if not self._peaks or len(self._peaks[0]) < count:
            self._peaks = [allocate(count * width, self.layout.dtype).reshape(count, width) for _ in self._workers]
            for worker, peaks in zip(self._workers, self._peaks, strict=True):
                worker.task["peaks"] = peaks.ctypes.data
        self._peak_count = count
        for peaks in self._peaks:
            peaks.fill(-np.inf)

    def peaks(self) -> np.ndarray:
        """The largest value of each `peak` since `begin`. Adding zero turns −0 into 0, whichever came first."""
        return functools.reduce(np.maximum, self._peaks)[: self._peak_count].max(axis=1) + 0.0

    def fill_ghosts(self) -> None:
        """Those of the first buffer that come from walls. Later levels fill their own."""
        self.run(0, 0, 1, False)

    def _tables_of(self, depth: int) -> int:
        if depth not in self._rounds:
            tables = self.schedule.round(depth)
            joined = np.concatenate(tables)
            starts = joined.ctypes.data + joined.itemsize * np.cumsum([0, *map(len, tables)], dtype=np.int64)
            self._rounds[depth] = starts.ctypes.data, starts, joined
        return self._rounds[depth][0]

    def run(self, first: int, depth: int, rounds: int, stops_at_failure: bool) -> int:
        """Rounds of `depth` levels from level `first`, without leaving compiled code. Returns how many ran."""
        allowed = self._infinity - 1 if stops_at_failure else _ANY_BITS
        self._team.give(self._tables_of(depth), first, depth, rounds, allowed)
        done = self._drive(self._workers[0].address)
        if self.exchange:
            self.exchange.check()
        return done

    @property
    def has_failed(self) -> bool:
        """Whether a scan since `begin` has met a value that is not finite."""
        return any(worker.extremes.max() >= self._infinity for worker in self._workers)

    def extremes(self) -> np.ndarray:
        """Each field's highest value and minus its lowest, neither below zero, as scanned since `begin`."""
        return np.max([worker.extremes for worker in self._workers], axis=0).view(self.layout.dtype)

    def close(self) -> None:
        self._team.close()
        if self.exchange:
            self.exchange.close()
