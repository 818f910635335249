"""The memory that a run needs, known before any is taken."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpird.errors import InputError
from mpird.lattice.layout import Layout
from mpird.methods.method import Method
from mpird.parallel.agreement import any_of, together
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.nodes import memory_present
from mpird.parallel.world import Communicator

_VECTORS, _FIELDS_A_WAY = 32, 6


def in_words(size: float) -> str:
    power = min(6, max(0, (int(size).bit_length() - 1) // 10))
    return f"{size / 1024**power:.4g} {('bytes', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB')[power]}"


def _bytes_to_solve(method: Method, grid: ProcessGrid, names: Sequence[str]) -> int:
    """About. Each unknown has the vectors of the solvers, and each pair of linked species a network of its links."""
    species = [method.plan.system.named(name) for name in names]
    pairs = sum(one.moves + len(one.transport.cross.keys() & set(names)) for one in species)
    fields = _VECTORS * len(species) + _FIELDS_A_WAY * 2 * grid.lattice.dimension * pairs
    return Layout(grid.largest_shape, method.space.halo, np.dtype(float)).bytes(fields)


def bytes_per_rank(method: Method, grid: ProcessGrid) -> int:
    """For the largest block."""
    layout = Layout(grid.largest_shape, method.space.halo, method.plan.dtype)
    # A fixed step needs a copy from before it, to see whether it is steady, or to go back and subcycle.
    copies = max(
        method.copies,
        3 * bool((method.plan.config.time.until or method.plan.checks_transport) and method.plan.is_calibrated),
    )
    system = method.plan.system
    copies += 2 * bool(method.inflows or method.wall_values or system.balances.local)
    # Maps have a copy, for times between steps.
    kept = method.kept_fields + len(method.map_fields)
    solved = system.balances.solved
    if method.plan.seeks_steady or (system.balances.coupled and not method.plan.is_calibrated):
        solved = system.names
    copies += 2 * method.plan.seeks_steady
    fields = copies * len(method.space.slots) + kept + len(method.space.statics.fields)
    return layout.bytes(fields) + _bytes_to_solve(method, grid, solved)


def has_room_to_solve(method: Method, grid: ProcessGrid, ranks_on_node: int, communicator: Communicator) -> bool:
    """Whether implicit steps would fit beside the rest. Collective."""
    needed = bytes_per_rank(method, grid) + _bytes_to_solve(method, grid, method.plan.system.names)
    return not any_of(communicator, needed * ranks_on_node > memory_present())


def refuse_if_too_large(method: Method, grid: ProcessGrid, ranks_on_node: int, communicator: Communicator) -> None:
    with together(communicator):
        needed, present = bytes_per_rank(method, grid) * ranks_on_node, memory_present()
        if grid.cuts:
            # The largest blocks are mostly empty, and that memory is never touched.
            needed = bytes_per_rank(method, replace(grid, cuts=())) * ranks_on_node
        if needed > present:
            raise InputError(
                f"lattice.shape: {method.plan.config.lattice.shape} needs {in_words(needed)} of memory on a node "
                f'that has {in_words(present)}. Use more nodes, fewer cells or scheme.precision = "single".'
            )
