"""Messages between ranks that do not know beforehand who will write to them. No step involves all pairs of ranks."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpird.parallel.world import Communicator

# Above the tags of a halo's 27 directions.
_LETTER, _VALUES = 100, 101


def deliver(letters: Mapping[int, Any], communicator: Communicator) -> dict[int, Any]:
    """Send each rank its letter, and give those that came, by sender. Collective.

    A rank joins a barrier once all its letters have been taken, and takes others' until the barrier is complete
    (Hoefler, Siebert and Lumsdaine, 2010).
    """
    if communicator.size == 1:
        return dict(letters)
    from mpi4py import MPI

    sends = [communicator.issend(letter, rank, _LETTER) for rank, letter in letters.items()]
    received, barrier, status = {}, None, MPI.Status()
    while barrier is None or not barrier.Test():
        if message := communicator.improbe(MPI.ANY_SOURCE, _LETTER, status):
            received[status.source] = message.recv()
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = communicator.Ibarrier()
    # A quick rank's next letters must not be taken for these.
    communicator.Barrier()
    return received


def grouped(ranks: np.ndarray) -> dict[int, np.ndarray]:
    """For each rank that occurs, the places where it does."""
    return {int(rank): np.flatnonzero(ranks == rank) for rank in np.unique(ranks)}


class Route:
    """Brings the values of some items from the ranks that own them, again and again. Every method is collective.

    An item is known by its key. An array of values has a column for each item.
    """

    def __init__(
        self,
        wanted: np.ndarray,
        owners: np.ndarray,
        own: np.ndarray,
        communicator: Communicator,
        places: np.ndarray | None = None,
    ) -> None:
        """`own` are this rank's keys, in order. `places` are their columns, if those do not simply count up."""
        self._communicator, self._coming = communicator, grouped(owners)
        asked = deliver({rank: wanted[which] for rank, which in self._coming.items()}, communicator)
        found = {rank: np.searchsorted(own, keys) for rank, keys in asked.items()}
        self._going = found if places is None else {rank: places[which] for rank, which in found.items()}
        self.count = len(wanted)

    def _swap(self, source: np.ndarray, going: Mapping, coming: Mapping) -> list[tuple[np.ndarray, np.ndarray]]:
        if not going and not coming:
            return []
        from mpi4py import MPI

        inboxes = {rank: np.empty((len(source), len(which)), source.dtype) for rank, which in coming.items()}
        outboxes = {rank: np.ascontiguousarray(source[:, which]) for rank, which in going.items()}
        requests = [self._communicator.Irecv(inbox, rank, _VALUES) for rank, inbox in inboxes.items()]
        requests += [self._communicator.Isend(outbox, rank, _VALUES) for rank, outbox in outboxes.items()]
        MPI.Request.Waitall(requests)
        return [(coming[rank], inbox) for rank, inbox in inboxes.items()]

    def fetch(self, own: np.ndarray, wanted: np.ndarray) -> None:
        """Fill in the values of the wanted items."""
        for which, values in self._swap(own, self._going, self._coming):
            wanted[:, which] = values

    def fetched(self, own: np.ndarray) -> np.ndarray:
        """This rank's own values, followed by the wanted ones."""
        both = np.concatenate([own, np.empty((len(own), self.count), own.dtype)], axis=1) if self.count else own
        self.fetch(own, both[:, own.shape[1] :])
        return both

    def add_back(self, wanted: np.ndarray, own: np.ndarray) -> None:
        """The other way round: add to the owners' values. No two ranks may have asked for one item."""
        for which, values in self._swap(wanted, self._coming, self._going):
            own[:, which] += values
