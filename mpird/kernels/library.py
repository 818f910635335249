"""The kernels of one run, tuned to its lattice and its processor."""

from collections.abc import Sequence

from mpird.kernels import exchange, team
from mpird.kernels.access import Tuning
from mpird.kernels.cache import is_loaded
from mpird.kernels.driver import driver_identity, load_driver
from mpird.kernels.kernel import Kernel, kernel_for
from mpird.kernels.machine import vector_bits
from mpird.lattice.layout import Layout
from mpird.methods.method import Method
from mpird.parallel.grid import ProcessGrid
from mpird.space.cells import Stage

# A 3D lattice this large repays a kernel compiled for its own strides.
CELLS_WORTH_A_KERNEL = 1 << 21
# A lattice this small is likely to stay in cache, where prefetching only costs.
CELLS_NEAR_AT_HAND = 1 << 18


class Library:
    """Allocates nothing, and compiles only in `load`."""

    def __init__(self, method: Method, grid: ProcessGrid, threads: int = 1) -> None:
        space, dtype, lattice, room = method.space, method.plan.dtype, grid.lattice, grid.largest_shape
        self.space, self.lattice, self.dtype, self.room = space, lattice, dtype, room
        self.exchanges = bool(space.halo) and (max(grid.counts) > 1 or grid.talks_to_itself)
        self._helpers = {exchange.IDENTITY: exchange.load_exchange} if self.exchanges else {}
        self._helpers |= {team.IDENTITY: team.load_meeting} if threads > 1 else {}
        self.width = vector_bits() // (8 * dtype.itemsize)
        layout, cells = Layout(room, space.halo, dtype), lattice.whole.cells
        is_tied = lattice.dimension == 3 and cells >= CELLS_WORTH_A_KERNEL
        self.tuning = Tuning(
            cells > CELLS_NEAR_AT_HAND,
            (layout.field_stride, *layout.strides) if is_tied else (),
            space.has_general_cells,
            space.moving_fields if method.steps_in_place else None,
        )
        walls = tuple(space.walls.values())
        self.walls = kernel_for(walls, dtype, 1, Tuning(computes_ghosts=True)) if walls else None

    def kernel(self, stages: tuple[Stage, ...]) -> Kernel:
        return kernel_for(stages, self.dtype, self.width, self.tuning)

    def _with_walls(self, kernel: Kernel) -> Sequence[Kernel]:
        return [kernel, self.walls] if self.walls else [kernel]

    def uses_time(self, kernel: Kernel) -> bool:
        return any(one.uses_time for one in self._with_walls(kernel))

    def is_loaded(self, kernel: Kernel) -> bool:
        own = [one.identity for one in self._with_walls(kernel)]
        return all(map(is_loaded, [driver_identity(self.dtype), *self._helpers, *own]))

    def load(self, kernel: Kernel) -> None:
        """Compile all that running it takes, or load that from the cache."""
        load_driver(self.dtype)
        for load in self._helpers.values():
            load()
        for one in self._with_walls(kernel):
            _ = one.address
