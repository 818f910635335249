"""Work that concerns a whole node: its memory, and who compiles."""

import functools
import os
import time
from collections.abc import Callable
from pathlib import Path

from mpird.parallel.world import Communicator

_CGROUP_LIMITS = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def place_on_node(communicator: Communicator) -> tuple[int, int]:
    """This rank's number among those that share its memory, and how many they are. Collective."""
    if communicator.size == 1:
        return 0, 1
    from mpi4py import MPI

    node = communicator.Split_type(MPI.COMM_TYPE_SHARED)
    place = node.rank, node.size
    node.Free()
    return place


@functools.cache
def _leader_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()


def leads_node(communicator: Communicator) -> bool:
    """True on one rank of each node. Collective the first time, after which the communicator holds the answer."""
    if communicator.size == 1:
        return True
    if communicator.Get_attr(_leader_key()) is None:
        communicator.Set_attr(_leader_key(), place_on_node(communicator)[0] == 0)
    return communicator.Get_attr(_leader_key())


def in_turn(communicator: Communicator, node_rank: int, action: Callable[[], object]) -> None:
    """Act on rank 0, then on one rank of each other node, then on the rest, so that most find a cache warm."""
    own_turn = 0 if communicator.rank == 0 else 1 if node_rank == 0 else 2
    for turn in range(3):
        if turn == own_turn:
            action()
        if turn < 2:
            patient_barrier(communicator)


def patient_barrier(communicator: Communicator) -> None:
    """A barrier that sleeps, so that waiting ranks leave the cores to the one that works."""
    if communicator.size > 1:
        request, pause = communicator.Ibarrier(), 1e-5
        while not request.Test():
            time.sleep(pause)
            pause = min(1.2 * pause, 0.005)


@functools.cache
def memory_present() -> int:
    """The bytes that this node has, or that its container or batch job allows."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    try:
        groups = [line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines()]
        for controller, group in groups:
            for folder in [Path(group), *Path(group).parents] if controller in _CGROUP_LIMITS else []:
                file = Path(f"/sys/fs/cgroup/{controller}/{folder}") / _CGROUP_LIMITS[controller]
                if file.exists() and (text := file.read_text().strip()).isdigit():
                    limits.append(int(text))
    except OSError:
        pass
    return min(limits)
