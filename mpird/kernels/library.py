"""The kernels of one run, suited to its lattice and its processor, and whether each is worth tuning."""

import math
import os
import statistics
from collections.abc import Sequence

from mpird.errors import InputError
from mpird.kernels import exchange, team
from mpird.kernels.driver import driver_identity, load_driver
from mpird.kernels.interpreted.interpreter import interpreter_identity, load_interpreter
from mpird.kernels.kernel import Kernel, kernel_for
from mpird.kernels.machine import vector_bits
from mpird.kernels.native.cache import is_loaded, is_stored
from mpird.kernels.tuned.access import Tuning
from mpird.lattice.layout import WIDEST_BITS, Layout
from mpird.methods.method import Method
from mpird.parallel.grid import ProcessGrid
from mpird.space.cells import Stage

# A 3D lattice this large repays a kernel compiled for its own strides.
CELLS_WORTH_A_KERNEL = 1 << 21
# A lattice this small is likely to stay in cache, where prefetching only costs.
CELLS_NEAR_AT_HAND = 1 << 18
# Wider vectors take longer to compile, which only a block of this size repays.
CELLS_WORTH_WIDENING, _FEW_SPECIES = 1 << 14, 4
# The interpreter takes about so long for one operation on one vector, and starting it costs as much as so many vectors.
_SECONDS_TO_INTERPRET, _VECTORS_TO_START = 1.2e-9, 3
# Compiling takes about so long for any kernel, and so much more for each of its operations.
_SECONDS_TO_COMPILE, _SECONDS_AN_OPERATION = 0.4, 4e-4


def forced_kind() -> str | None:
    kind = os.environ.get("MPIRD_KERNELS") or None
    if kind not in (None, "tuned", "interpreted"):
        raise InputError(f"MPIRD_KERNELS: must be tuned or interpreted, not '{kind}'. Unset it to let mpird choose.")
    return kind


def _vector_bits_for(method: Method, room: Sequence[int]) -> int:
    """The processor's own, unless a cell's work is one long chain in which each operation waits for the last.

    Random numbers and implicit kinetics are such chains. A wider vector takes several registers, and each operation
    becomes as many instructions that do not wait for each other. With many species there is other work to do meanwhile.
    """
    plan, bits = method.plan, vector_bits()
    is_chain = bool(plan.system.noise_keys) or (plan.is_calibrated and plan.config.scheme.kinetics == "implicit")
    is_roomy = room[-1] * 8 * plan.dtype.itemsize >= 4 * WIDEST_BITS and math.prod(room) >= CELLS_WORTH_WIDENING
    if is_chain and is_roomy and len(plan.system.names) <= _FEW_SPECIES and not method.space.has_general_cells:
        return min(4 * bits, WIDEST_BITS)
    return bits


class Library:
    """It allocates nothing, and compiles only in `load`."""

    def __init__(self, method: Method, grid: ProcessGrid, threads: int = 1) -> None:
        space, dtype, lattice, room = method.space, method.plan.dtype, grid.lattice, grid.largest_shape
        self.space, self.lattice, self.dtype, self.room = space, lattice, dtype, room
        self.exchanges = bool(space.halo) and (max(grid.counts) > 1 or grid.talks_to_itself)
        self._helpers = {exchange.IDENTITY: exchange.load_exchange} if self.exchanges else {}
        self._helpers |= {team.IDENTITY: team.load_meeting} if threads > 1 else {}
        self.width = _vector_bits_for(method, room) // (8 * dtype.itemsize)
        self._forced = forced_kind()
        self._vectors = math.prod(room[:-1]) * math.ceil(room[-1] / self.width)
        layout, cells = Layout(room, space.halo, dtype), lattice.whole.cells
        is_tied = lattice.dimension == 3 and cells >= CELLS_WORTH_A_KERNEL
        self.tuning = Tuning(
            cells > CELLS_NEAR_AT_HAND,
            (layout.field_stride, *layout.strides) if is_tied else (),
            space.has_general_cells,
            space.moving_fields if method.steps_in_place else None,
        )
        walls = tuple(space.ghosts.values())
        self.walls = kernel_for(walls, dtype, 1, Tuning(computes_ghosts=True)) if walls else None

    def kernel(self, stages: tuple[Stage, ...]) -> Kernel:
        return kernel_for(stages, self.dtype, self.width, self.tuning)

    def with_walls(self, kernel: Kernel) -> Sequence[Kernel]:
        return [kernel, self.walls] if self.walls else [kernel]

    def uses_time(self, kernel: Kernel) -> bool:
        return any(one.uses_time for one in self.with_walls(kernel))

    def repays_tuning(self, kernel: Kernel, levels: float) -> bool:
        """Whether interpreting a kernel, so far and for some more levels, takes longer than compiling it would.

        Work that could not be foreseen counts once it has been done. So by this rule a run takes at most about twice
        as long as the better choice would have, and a long one loses no more than the time of one compilation.
        """
        if self._forced:
            return self._forced == "tuned"
        ahead = levels * statistics.median_low(kernel.operations) * (self._vectors + _VECTORS_TO_START)
        compiling = _SECONDS_TO_COMPILE + _SECONDS_AN_OPERATION * sum(kernel.operations)
        return kernel.interpreted_seconds + _SECONDS_TO_INTERPRET * ahead > compiling

    def has_tuned(self, kernel: Kernel) -> bool:
        """Whether the tuned kernel may be used, and can be had without compiling."""
        identities = (one.identity for one in self.with_walls(kernel))
        return self._forced != "interpreted" and all(is_loaded(one) or is_stored(one) for one in identities)

    def is_loaded(self, kernel: Kernel, is_tuned: bool) -> bool:
        tuned = [one.identity for one in self.with_walls(kernel)]
        own = tuned if is_tuned else [interpreter_identity(self.dtype, self.width)]
        return all(map(is_loaded, [driver_identity(self.dtype), *self._helpers, *own]))

    def load(self, kernel: Kernel, is_tuned: bool) -> None:
        """Compile all that running it takes, or load that from the cache."""
        load_driver(self.dtype)
        for load in self._helpers.values():
            load()
        for one in self.with_walls(kernel):
            self.function(one, is_tuned)

    def function(self, kernel: Kernel, is_tuned: bool) -> tuple[int, int]:
        """The address of the function that runs a kernel, and of its programs if that is the interpreter."""
        if is_tuned:
            return kernel.tuned_address(), 0
        return load_interpreter(self.dtype, self.width), kernel.entries.ctypes.data
