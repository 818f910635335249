"""Memory that all ranks of a node can reach, or else none of them.

MPI's shared windows will not do. When memory is short, MPICH hands out pages whose first touch kills the process, and
Open MPI fails on one rank while the others wait for ever.
"""

import contextlib
import mmap
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpird.parallel.agreement import any_of
from mpird.parallel.world import Communicator

_FOLDER = Path("/dev/shm")


class Shared(NamedTuple):
    memory: np.ndarray
    """Bytes, which start as zeros."""
    starts: list[int]
    """Where each rank's part begins, which is on a page of its own."""


def _create(size: int, stack: contextlib.ExitStack) -> Path | None:
    """An empty file, which has a name only until the stack unwinds."""
    path = _FOLDER / f"mpird-{os.urandom(8).hex()}"
    try:
        room = os.statvfs(_FOLDER)
        # MPI takes its own pages from here as it first needs them, and dies if there are none. No blocks is no limit.
        if room.f_blocks and 2 * size > room.f_bavail * room.f_frsize:
            return None
        path.touch(0o600, exist_ok=False)
        stack.callback(path.unlink, missing_ok=True)
        os.truncate(path, size)
    except OSError:
        return None
    return path


def _map(path: Path, start: int, size: int) -> np.ndarray | None:
    """Each rank claims its own pages, so that they lie near its core, and so that touching them cannot fail."""
    try:
        with path.open("r+b", buffering=0) as file:
            os.posix_fallocate(file.fileno(), start, size)
            return np.frombuffer(mmap.mmap(file.fileno(), 0), np.uint8)
    except OSError:
        return None


def share_memory(node: Communicator, size: int) -> Shared | None:
    """With a part of at least `size` bytes for this rank. Collective, over ranks that are on one node."""
    sizes = node.allgather(size + -size % mmap.PAGESIZE)
    starts = np.cumsum([0, *sizes]).tolist()
    with contextlib.ExitStack() as stack:
        path = node.bcast(_create(starts[-1], stack) if node.rank == 0 else None)
        memory = _map(path, starts[node.rank], sizes[node.rank]) if path else None
        has_failed = any_of(node, memory is None)
    return None if has_failed or memory is None else Shared(memory, starts[:-1])
