"""Memory that the ranks of a node share, through which small messages go several times faster than through MPI."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mpird.parallel.halo import Message
from mpird.parallel.shared_memory import share_memory
from mpird.parallel.world import Communicator

# MPI is as fast with larger messages, and a container may have only 64 MiB to share.
LARGEST_BYTES = 1 << 16
# A slot holds a count of exchanges in a cache line of its own, and then a message.
LINE = 64
# Whole lines, with room for the place of each of the 27 tags.
_TABLE_BYTES = 4 * LINE


class Mailbox(NamedTuple):
    """The addresses of two pairs of slots. Exchanges take turns between the slots of a pair."""

    theirs: int
    own: int
    slot_bytes: int


class Mailboxes:
    """Collective. `sizes` has each message's bytes. Those that `by_tag` lacks must go through MPI."""

    def __init__(self, communicator: Communicator, sizes: Mapping[Message, int]) -> None:
        from mpi4py import MPI

        node = communicator.Split_type(MPI.COMM_TYPE_SHARED)
        everyone, near = communicator.Get_group(), node.Get_group()
        places = everyone.Translate_ranks([one.rank for one in sizes], near)
        local = {
            one: (place, LINE + -(-size // LINE) * LINE)
            for (one, size), place in zip(sizes.items(), places, strict=True)
            if place != MPI.UNDEFINED and size <= LARGEST_BYTES
        }
        self.by_tag: dict[int, Mailbox] = {}
        self._memory: np.ndarray | None = None
        if node.allreduce(bool(local), op=max):
            self._open(node, local)
        for handle in (everyone, near, node):
            handle.Free()

    def _open(self, node: Communicator, local: Mapping[Message, tuple[int, int]]) -> None:
        # Each rank's part begins with a table of where the slots for each tag are.
        if not (shared := share_memory(node, _TABLE_BYTES + sum(2 * slot for _, slot in local.values()))):
            return
        self._memory, starts = shared
        address = self._memory.ctypes.data

        def table_of(place: int) -> np.ndarray:
            return shared.memory[starts[place] :][:_TABLE_BYTES].view(np.int64)

        table, start = table_of(node.rank), starts[node.rank] + _TABLE_BYTES
        for message, (_, slot) in local.items():
            table[message.reply_tag], start = start, start + 2 * slot
        node.Barrier()
        for message, (place, slot) in local.items():
            theirs, own = int(table_of(place)[message.tag]), int(table[message.reply_tag])
            self.by_tag[message.tag] = Mailbox(address + theirs, address + own, slot)

    def close(self) -> None:
        """The memory lasts until the last rank has let go of it."""
        self._memory = None
