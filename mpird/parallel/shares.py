"""Sharing a pass over the lattice among the ranks, before the run has a process grid."""

import contextlib
from collections.abc import Sequence

from mpird.errors import InputError
from mpird.lattice.geometry import Block, Lattice
from mpird.parallel.grid import choose_grid, usable_ranks
from mpird.parallel.world import Communicator


def even_share(lattice: Lattice, communicator: Communicator, asked: Sequence[int] | None) -> Block:
    """Usually the block that this rank will own, so that it reads no other part of a file. It may have no cells.

    `asked` is the config's own grid. If that does not suit the ranks, the choice of the run's grid will say so.
    """
    with contextlib.suppress(InputError):
        return choose_grid(lattice, 1, communicator.size, asked).block(communicator.rank)
    ranks = usable_ranks(lattice, 1, communicator.size)
    if communicator.rank < ranks:
        return choose_grid(lattice, 1, ranks).block(communicator.rank)
    return Block(lattice.whole.start, (0,) * lattice.dimension)
