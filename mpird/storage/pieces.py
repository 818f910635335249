"""Cutting an array's blocks into the pieces in which they are written, so that each byte is written once.

ROMIO, the MPI-IO of MPICH and its kin, reads and rewrites all that lies between the first and the last byte of a
collective call if the call leaves gaps. So the ranks either write a whole stretch of the file together, or each
writes stretches of its own with plain calls.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpird.lattice.geometry import Block
from mpird.parallel.agreement import largest_of
from mpird.parallel.world import Alone, Communicator

# What a rank copies for one collective call. The blocks of a job of many ranks mostly go in one call.
MOST_CELLS_IN_A_CALL = 1 << 22
# Stretches shorter than this are left to MPI, which joins them before they reach the file system.
LONG_STRETCH_CELLS = 1 << 14


def slab_cells(block: Block) -> int:
    """Large enough for the file system, and small beside the block."""
    return min(max(block.cells // 64, 1 << 16), 1 << 20)


def _stretch_cells(shape: tuple[int, ...], whole: tuple[int, ...]) -> int:
    """How many cells of a box follow one another in the file."""
    last_cut = max((axis for axis, count in enumerate(shape) if count < whole[axis]), default=0)
    return math.prod(shape[last_cut:])


@dataclass(frozen=True)
class Pieces:
    """Yields boxes that are each one stretch of the file, in order. A rank writes its block's part of each."""

    is_collective: bool
    """If so, all ranks have the same boxes."""
    region: Block
    most_cells: int
    most_piece_cells: int
    """In a rank's part of one box."""

    def __iter__(self) -> Iterator[Block]:
        return self.region.slabs(self.most_cells)


def choose_pieces(shape: tuple[int, ...], block: Block, is_reserved: bool, communicator: Communicator) -> Pieces:
    """Collective. Without reserved space plain calls are preferred, as only they are sure to tell of a full disk."""
    origin = (0,) * len(shape)
    sides = largest_of(communicator, np.array(block.shape, float) * bool(block.cells))
    largest = Block(origin, tuple(map(int, sides)))
    fits_one_call = largest.cells <= MOST_CELLS_IN_A_CALL
    is_long = _stretch_cells(largest.shape, shape) >= LONG_STRETCH_CELLS
    if isinstance(communicator, Alone) or (is_long and not (fits_one_call and is_reserved)):
        cells = min(slab_cells(block), _stretch_cells(block.shape, shape))
        return Pieces(False, block, cells, cells)
    if fits_one_call:
        return Pieces(True, Block(origin, shape), math.prod(shape), block.cells)
    # A box is as thick as the most that a rank can copy, and spans the array along the faster axes.
    most = next(largest.slabs(MOST_CELLS_IN_A_CALL)).shape
    axis = max(axis for axis, count in enumerate(most) if count < largest.shape[axis])
    return Pieces(True, Block(origin, shape), most[axis] * math.prod(shape[axis + 1 :]), math.prod(most))
