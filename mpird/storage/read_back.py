"""Reading a new file back, since MPI libraries and file systems can lose a write without a word."""

from collections.abc import Iterator

import numpy as np

from mpird.lattice.geometry import Block
from mpird.parallel.world import Communicator
from mpird.storage.checksum import checksum
from mpird.storage.files import forget_cached
from mpird.storage.writers import Target


def share_of(cells: int, communicator: Communicator) -> range:
    """One stretch of a dataset for each rank, which is quicker to reach than a block's many rows."""
    return range(*(cells * rank // communicator.size for rank in (communicator.rank, communicator.rank + 1)))


def _pieces(cells: range, columns: int, most: int) -> Iterator[Block]:
    """A stretch of cells as whole rows, and parts of rows."""
    first = cells.start
    while first < cells.stop:
        (row, column), count = divmod(first, columns), min(cells.stop - first, most)
        shape = (1, min(count, columns - column)) if column or count < columns else (count // columns, columns)
        yield Block((row, column), shape)
        first += shape[0] * shape[1]


def stored_checksums(target: Target, descriptor: int, buffer: np.ndarray, communicator: Communicator) -> np.ndarray:
    """This rank's share of each dataset's checksum, from the disk and not from what the node remembers of it."""
    cells, columns = int(np.prod(target.shape)), target.shape[-1]
    share, sums = share_of(cells, communicator), np.zeros(len(target.offsets), object)
    with open(descriptor, "rb", closefd=False) as file:
        for number, offset in enumerate(target.offsets.values() if share else ()):
            file.seek(offset + share.start * buffer.itemsize)
            forget_cached(descriptor, file.tell(), len(share) * buffer.itemsize)
            for piece in _pieces(share, columns, len(buffer)):
                values = buffer[: piece.cells].reshape(piece.shape)
                if file.readinto(values.data) != values.nbytes:
                    raise OSError("the file is shorter than what was written")
                sums[number] += checksum(values, piece, (cells // columns, columns))
    return sums
