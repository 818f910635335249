"""Memory that the ranks of a node share, through which small messages go several times faster than through MPI."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mpird.parallel.halo import Message
from mpird.parallel.world import Communicator

# MPI is as fast with larger messages, and a container may have only 64 MiB to share.
LARGEST_BYTES = 1 << 16
# A slot holds a count of exchanges in a cache line of its own, and then a message.
LINE = 64
_TAGS = 27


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
        self._window: Any = None
        if node.allreduce(bool(local), op=max):
            self._open(node, local)
        for handle in (everyone, near, node):
            handle.Free()

    def _open(self, node: Communicator, local: Mapping[Message, tuple[int, int]]) -> None:
        from mpi4py import MPI

        # Each rank's part begins with a table of where in it the slots for each tag are.
        table_bytes, pages = 8 * _TAGS, MPI.Info.Create({"alloc_shared_noncontig": "true"})
        size = table_bytes + LINE + sum(2 * slot for _, slot in local.values())
        try:
            window: Any = MPI.Win.Allocate_shared(size, 1, pages, node)
        except MPI.Exception:
            window = None
        pages.Free()
        if not node.allreduce(window is not None, op=min) or window is None:
            return
        self._window, memory = window, np.frombuffer(window.tomemory(), np.uint8)
        memory[:] = 0
        table, start = memory[:table_bytes].view(np.int64), table_bytes + -(memory.ctypes.data + table_bytes) % LINE
        for message, (_, slot) in local.items():
            table[message.reply_tag], start = start, start + 2 * slot
        window.Fence()
        for message, (place, slot) in local.items():
            other = np.frombuffer(window.Shared_query(place)[0], np.uint8)
            theirs = other.ctypes.data + int(other[:table_bytes].view(np.int64)[message.tag])
            self.by_tag[message.tag] = Mailbox(theirs, memory.ctypes.data + int(table[message.reply_tag]), slot)

    def close(self) -> None:
        if self._window is not None:
            self._window.Free()
            self._window = None
